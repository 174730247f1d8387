// What moves: targets with their trails, ellipses, particles and names, and the sensors with their health.
import { SILENT_AFTER } from "./panel.js";
import { shortened } from "./parts.js";

const CROWD = 60; // With more targets in view, their ellipses and particles would only hide each other.
const MOST_NAMES = 150;
const MOST_TRAIL_POINTS = 4000; // in one picture, shared among the targets in view
const SENSOR_ROOM = 160 ** 2; // square pixels that each sensor needs for all to be named
const SMALL = 14; // pixels. A dot would cover an ellipse whose long half is under this, and so is drawn as a ring.
const MARGIN = 30; // pixels beyond the edge within which a target is still drawn
const TURN = 2 * Math.PI;
const HEALTH_COLOURS = { ok: "--ok", waiting: "--faint", silent: "--warn", relearnt: "--warn", faulty: "--bad" };

// Returns how much of each kind it drew.
export function drawScene(context, view, model) {
  const style = getComputedStyle(document.body), { layers } = model, chosen = model.chosen && model.isHere(model.chosen) ? model.chosen : null;
  const theme = (name) => style.getPropertyValue(name), font = style.fontFamily;
  const inView = (x, y) => x > -MARGIN && y > -MARGIN && x < view.width + MARGIN && y < view.height + MARGIN;
  const matching = [], others = [];
  for (const target of model.targets.values()) {
    if (!model.isHere(target)) continue;
    [target.left, target.top] = [view.x(target.shownX), view.y(target.shownY)];
    target.stale = model.now - target.heard > SILENT_AFTER || target.inside < 0.5;
    if (inView(target.left, target.top)) (target.matches || target === chosen ? matching : others).push(target);
  }
  const crowded = matching.length > CROWD, detailed = crowded ? matching.filter((target) => target === chosen) : matching;
  const drawn = { crowded, targets: matching.length, particles: 0, ellipses: 0, trails: 0, names: [] };
  context.lineJoin = context.lineCap = "round";
  if (layers.particles) drawParticles(context, view, model.clouds.predicted ?? [], detailed, 0.16);
  if (layers.ellipses) drawn.ellipses = drawEllipses(context, view, detailed);
  if (layers.trails) {
    if (crowded) drawn.trails += drawShortTrails(context, view, matching);
    for (const target of detailed) drawn.trails += drawTrail(context, view, target, MOST_TRAIL_POINTS / detailed.length);
  }
  if (layers.particles) drawn.particles = drawParticles(context, view, model.clouds.particles ?? [], detailed);
  const ringed = new Set(layers.particles ? detailed.filter((target) => target.major * view.scale < SMALL) : []);
  const dotted = matching.filter((target) => !ringed.has(target));
  const radius = matching.length > 5 * CROWD ? 3 : crowded ? 4.5 : 6.5;
  drawDots(context, others, 2.5, 0.2);
  drawDots(context, dotted.filter((target) => target.stale), radius, 0.4);
  drawDots(context, dotted.filter((target) => !target.stale), radius, 1, matching.length <= 5 * CROWD && theme("--panel"));
  for (const target of ringed) drawRing(context, target, target === chosen && theme("--ink"));
  if (chosen && !ringed.has(chosen)) drawDots(context, [chosen], 8, 1, theme("--ink"));
  for (const [name, x, y] of model.truth) {
    const owner = model.named.get(name);
    if (owner ? detailed.includes(owner) : !crowded) drawCross(context, view.x(x), view.y(y), theme("--bad"), 3.5, 1);
  }
  const sensors = model.sensors.filter(model.isHere).map((sensor) => ({ ...sensor, left: view.x(sensor.x), top: view.y(sensor.y) }))
    .filter((sensor) => inView(sensor.left, sensor.top));
  for (const sensor of sensors) drawSensor(context, sensor, theme(HEALTH_COLOURS[sensor.health]), theme("--panel"));

  // Names take the free places in order of interest. In a thick crowd they would hide the dots, so few get one.
  const spare = matching.length > 5 * CROWD ? [] : matching;
  const label = labeller(context, theme("--panel"), crowded ? spare.filter((target) => target !== chosen) : []);
  context.font = `${crowded ? "11px" : "600 12px"} ${font}`;
  for (const target of new Set([chosen, ...(layers.names ? spare : [])].filter(Boolean))) {
    const colour = theme(target.stale ? "--faint" : "--ink");
    if (drawn.names.length < MOST_NAMES && label(shortened(target.name), target, colour, target === chosen)) {
      drawn.names.push(target.name);
    }
  }
  context.font = `11px ${font}`;
  for (const sensor of sensors) {
    const well = sensor.health === "ok" || sensor.health === "waiting";
    if (!well) label(`${shortened(sensor.id)} ${sensor.health}`, sensor, theme(HEALTH_COLOURS[sensor.health]), true);
    else if (layers.names && !crowded && sensors.length * SENSOR_ROOM <= view.width * view.height) label(shortened(sensor.id), sensor, theme("--faint"));
  }
  return drawn;
}

// One path for each colour costs far less than one for each target.
function byColour(targets, draw) {
  const groups = new Map();
  for (const target of targets) groups.get(target.colour)?.push(target) ?? groups.set(target.colour, [target]);
  groups.forEach(draw);
}

function drawParticles(context, view, particles, targets, opacity = 0.5) {
  const owners = new Map(targets.map((target) => [target.id, target]));
  let count = 0, id = -1, owner;
  context.globalAlpha = opacity;
  for (let at = 0; at < particles.length; at += 3) {
    if (particles[at + 2] !== id && (owner = owners.get(id = particles[at + 2]))) context.fillStyle = owner.colour;
    if (!owner) continue;
    const x = particles[at] + owner.shownX - owner.x, y = particles[at + 1] + owner.shownY - owner.y; // They glide with it.
    context.fillRect(view.x(x) - 1.25, view.y(y) - 1.25, 2.5, 2.5);
    count++;
  }
  context.globalAlpha = 1;
  return count;
}

function drawRing(context, { left, top, colour, stale }, rim) {
  context.beginPath();
  context.arc(left, top, 9, 0, TURN);
  for (const [strokeStyle, lineWidth] of [...rim ? [[rim, 5]] : [], [colour, 2.5]]) {
    Object.assign(context, { strokeStyle, lineWidth, globalAlpha: stale ? 0.4 : 1 }).stroke();
  }
  context.globalAlpha = 1;
}

export function drawCross(context, left, top, strokeStyle, arm, lineWidth) {
  context.beginPath();
  for (const slant of [-arm, arm]) {
    context.moveTo(left - arm, top - slant);
    context.lineTo(left + arm, top + slant);
  }
  Object.assign(context, { strokeStyle, lineWidth }).stroke();
}

function drawEllipses(context, view, targets) {
  const few = targets.length <= 10;
  for (const { left, top, major, minor, angle, colour } of targets) {
    Object.assign(context, { fillStyle: `${colour}1a`, strokeStyle: `${colour}${few ? "c0" : "70"}`, lineWidth: few ? 1.5 : 1 });
    context.beginPath();
    context.ellipse(left, top, major * view.scale, minor * view.scale, -angle, 0, TURN);
    if (few) context.fill();
    context.stroke();
  }
  return targets.length;
}

// In four parts, which fade with age. The dot's own place stands in for the newest point, which it glides towards.
function drawTrail(context, view, { trail, colour, left, top }, most) {
  const points = trail.slice(-Math.ceil(most), -1).map(({ x, y }) => [view.x(x), view.y(y)]).concat([[left, top]]);
  const part = Math.ceil(points.length / 4);
  Object.assign(context, { strokeStyle: colour, lineWidth: 2 });
  for (let end = points.length, alpha = 0.85; end > 1; end -= part, alpha *= 0.68) {
    context.globalAlpha = alpha;
    context.beginPath();
    for (const point of points.slice(Math.max(end - part - 1, 0), end)) context.lineTo(...point);
    context.stroke();
  }
  context.globalAlpha = 1;
  return points.length > 1 ? 1 : 0;
}

function drawShortTrails(context, view, targets) {
  const length = Math.min(Math.floor(MOST_TRAIL_POINTS / targets.length), 8);
  const moved = length > 1 ? targets.filter((target) => target.trail.length > 1) : [];
  Object.assign(context, { lineWidth: 1, globalAlpha: 0.45 });
  byColour(moved, (group, colour) => {
    context.strokeStyle = colour;
    context.beginPath();
    for (const { trail, left, top } of group) {
      context.moveTo(left, top);
      for (let back = 2; back <= Math.min(length, trail.length); back++) {
        context.lineTo(view.x(trail.at(-back).x), view.y(trail.at(-back).y));
      }
    }
    context.stroke();
  });
  context.globalAlpha = 1;
  return moved.length;
}

function drawDots(context, targets, radius, alpha, rim) {
  Object.assign(context, { globalAlpha: alpha, lineWidth: radius / 3, strokeStyle: rim });
  byColour(targets, (group, colour) => {
    context.fillStyle = colour;
    for (const { left, top } of group) {
      context.beginPath();
      context.arc(left, top, radius, 0, TURN);
      context.fill();
      if (rim) context.stroke();
    }
  });
  context.globalAlpha = 1;
}

// A diamond, which is hollow unless the sensor is heard and trusted.
function drawSensor(context, { left, top, health }, colour, paper) {
  const solid = health === "ok" || health === "relearnt", size = solid ? 7.5 : 6;
  Object.assign(context, { fillStyle: solid ? colour : paper, strokeStyle: solid ? paper : colour, lineWidth: solid ? 1.5 : 2 });
  context.beginPath();
  for (const [dx, dy] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) context.lineTo(left + dx * size, top + dy * size);
  context.closePath();
  context.fill();
  context.stroke();
}

// Gives a function that writes a name to the right or the left of a place, unless names or `dots` are in the way.
function labeller(context, halo, dots) {
  const taken = dots.map(({ left, top }) => ({ x: left - 2, top, end: left + 2 })), height = 12, gap = 13;
  const across = context.canvas.clientWidth;
  return (text, { left, top }, colour, always = false) => {
    const width = context.measureText(text).width;
    const isFree = (x) => !taken.some((box) => Math.abs(box.top - top) < height && x < box.end + 4 && box.x < x + width + 4);
    const x = [left + gap, left - gap - width].filter((x) => x >= 0 && x + width <= across).find((x) => always || isFree(x));
    if (x === undefined) return false;
    taken.push({ x, top, end: x + width });
    Object.assign(context, { strokeStyle: halo, fillStyle: colour, lineWidth: 3, textBaseline: "middle" });
    context.strokeText(text, x, top);
    context.fillText(text, x, top);
    return true;
  };
}
