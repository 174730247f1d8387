// Two magnified panels for each of a few targets, with the clouds of its last update. The first shows how the Kalman step
// narrows the prediction. The second, which is closer still, shows what the flow then makes of that.
import { cleared } from "./board.js";
import { element, made, shortened } from "./parts.js";
import { drawCross } from "./scene.js";

export const MOST_CLOSE_UPS = 6;
const MOST_POINTS = [300, 60]; // of a stage in each panel. More would hide the other stage.
const HELD = 0.95; // the share of a cloud that fits into its panel
const PANELS = [["predicted", "kalman"], ["kalman", "particles"]];
const PREDICTED = "#9aa5b5", TURN = 2 * Math.PI;
const magnifications = new WeakMap();

function pointsOf(cloud = [], { id, x, y }, most) {
  const points = [];
  for (let at = 0; at < cloud.length && points.length < most; at += 3) {
    if (cloud[at + 2] === id) points.push([cloud[at] - x, cloud[at + 1] - y]);
  }
  return points;
}

// The largest of 1, 2, 5, 10, … that fits. It stays while it nearly does, or the picture would pump.
function magnification(canvas, fits) {
  const before = magnifications.get(canvas), power = 10 ** Math.floor(Math.log10(fits));
  if (!(before < 1.4 * fits && before > fits / 3)) magnifications.set(canvas, ([5, 2].find((factor) => factor * power <= fits) ?? 1) * power);
  return Number(magnifications.get(canvas).toPrecision(1));
}

function reachOf(points) {
  return points.map((point) => Math.max(...point.map(Math.abs))).sort((a, b) => a - b)[Math.floor(HELD * points.length)] ?? 0;
}

// Gives the magnification, which is relative to the map, and how many points of each stage it drew.
function drawCloseUp(canvas, target, stages, model, mapScale) {
  const size = { width: canvas.clientWidth, height: canvas.clientHeight }, context = cleared(canvas, size);
  const style = getComputedStyle(document.body), ink = style.getPropertyValue("--ink"), paper = style.getPropertyValue("--panel");
  const pointsAt = (stage) => (stages.includes(stage) ? pointsOf(model.clouds[stage], target, MOST_POINTS[PANELS.indexOf(stages)]) : []);
  const [predicted, kalman, updated] = ["predicted", "kalman", "particles"].map(pointsAt);
  const reach = Math.max(...[predicted, kalman, updated].map(reachOf), target.major, 1e-4);
  const times = magnification(canvas, Math.max(Math.min(size.width, size.height), 1) / 2 / reach / mapScale), scale = times * mapScale;
  const at = ([x, y]) => [size.width / 2 + x * scale, size.height / 2 - y * scale];
  const radius = size.width < 110 ? 1.1 : 1.6;
  const dots = (points, look, paint, size = radius) => {
    Object.assign(context, look);
    for (const point of points) {
      context.beginPath();
      context.arc(...at(point), size, 0, TURN);
      context[paint]();
    }
    context.globalAlpha = 1;
  };
  dots(predicted, { fillStyle: PREDICTED, globalAlpha: 0.7 }, "fill");
  dots(kalman, { strokeStyle: ink, lineWidth: 0.7, globalAlpha: 0.7 }, "stroke", updated.length ? radius + 1.4 : radius);
  dots(updated, { fillStyle: target.colour, globalAlpha: 0.85 }, "fill");
  context.beginPath();
  context.ellipse(...at([0, 0]), target.major * scale, target.minor * scale, -target.angle, 0, TURN);
  Object.assign(context, { strokeStyle: target.colour, lineWidth: 1.2 }).stroke();
  for (const [name, x, y] of model.truth) {
    if ((model.named.get(name) ?? target) !== target || stages !== PANELS[1]) continue;
    for (const [colour, width] of [[paper, 4.5], [style.getPropertyValue("--bad"), 2]]) drawCross(context, ...at([x - target.x, y - target.y]), colour, 5, width);
  }

  const write = (text, textAlign, x, y, fillStyle) => {
    Object.assign(context, { textAlign, fillStyle, strokeStyle: paper, lineWidth: 3, lineJoin: "round" });
    context.strokeText(text, x, y);
    context.fillText(text, x, y);
  };
  context.font = `600 12px ${style.fontFamily}`;
  if (stages === PANELS[0]) write(shortened(target.name, Math.floor(size.width / 9)), "left", 7, 16, target.colour);
  write(`× ${times.toLocaleString("en")}`, "right", size.width - 7, size.height - 7, ink);
  canvas.setAttribute("aria-label", `${target.name}, magnified ${times} times`);
  return { times, predicted: predicted.length, kalman: kalman.length, updated: updated.length };
}

export function drawCloseUps(targets, model, mapScale) {
  const lenses = element("lenses");
  element("close-ups").hidden = !targets.length;
  element("key").querySelector(".truth").hidden = !model.truth.length;
  const panels = targets.flatMap((target) => PANELS.map((stages) => [target, stages]));
  while (lenses.children.length > panels.length) lenses.lastChild.remove();
  while (lenses.children.length < panels.length) lenses.append(made("canvas", { role: "img" }));
  return panels.map((panel, index) => drawCloseUp(lenses.children[index], ...panel, model, mapScale));
}
