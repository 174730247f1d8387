// A magnified panel for each of a few targets, with the clouds of its last update: a cloud can be smaller than its dot.
import { cleared } from "./board.js";
import { element, made, shortened } from "./parts.js";
import { drawCross } from "./scene.js";

export const MOST_CLOSE_UPS = 6;
const MOST_POINTS = 300; // of each stage. More would hide the stage beneath.
const HELD = 0.9; // the share of the prediction that fits into the panel
const WIDEST = 6; // long halves of the ellipse. A wider panel would shrink the updated cloud to a dot again.
const PREDICTED = "#9aa5b5", TURN = 2 * Math.PI;
const magnifications = new WeakMap();

function pointsOf(cloud = [], { id, x, y }) {
  const points = [];
  for (let at = 0; at < cloud.length && points.length < MOST_POINTS; at += 3) {
    if (cloud[at + 2] === id) points.push([cloud[at] - x, cloud[at + 1] - y]);
  }
  return points;
}

// The largest of 1, 2, 5, 10, … that fits. It stays while it nearly does, or the picture would pump.
function magnification(target, fits) {
  const before = magnifications.get(target), power = 10 ** Math.floor(Math.log10(fits));
  if (!(before < 1.3 * fits && before > fits / 3)) magnifications.set(target, [5, 2, 1].find((factor) => factor * power <= fits) * power);
  return Number(magnifications.get(target).toPrecision(1));
}

// Gives the magnification, which is relative to the map, and how many points of each stage it drew.
function drawCloseUp(canvas, target, model, mapScale) {
  const size = { width: canvas.clientWidth, height: canvas.clientHeight }, context = cleared(canvas, size);
  const style = getComputedStyle(document.body), ink = style.getPropertyValue("--ink"), paper = style.getPropertyValue("--panel");
  const [predicted, kalman, updated] = ["predicted", "kalman", "particles"].map((stage) => pointsOf(model.clouds[stage], target));
  const spread = predicted.map((point) => Math.hypot(...point)).sort((a, b) => a - b)[Math.floor(HELD * predicted.length)] ?? 0;
  const reach = Math.max(Math.min(spread, WIDEST * target.major), 1.2 * target.major, 1e-4);
  const times = magnification(target, Math.max(Math.min(size.width, size.height), 1) / 2 / reach / mapScale), scale = times * mapScale;
  const at = ([x, y]) => [size.width / 2 + x * scale, size.height / 2 - y * scale];
  const radius = size.width < 140 ? 1.2 : 1.7;
  const dots = (points, look, paint) => {
    Object.assign(context, look);
    for (const point of points) {
      context.beginPath();
      context.arc(...at(point), radius, 0, TURN);
      context[paint]();
    }
    context.globalAlpha = 1;
  };
  dots(predicted, { fillStyle: PREDICTED, globalAlpha: 0.6 }, "fill");
  dots(kalman, { strokeStyle: ink, lineWidth: 0.7, globalAlpha: 0.6 }, "stroke");
  dots(updated, { fillStyle: target.colour, globalAlpha: 0.75 }, "fill");
  context.beginPath();
  context.ellipse(...at([0, 0]), target.major * scale, target.minor * scale, -target.angle, 0, TURN);
  Object.assign(context, { strokeStyle: target.colour, lineWidth: 1.2 }).stroke();
  for (const [name, x, y] of model.truth) {
    if ((model.named.get(name) ?? target) !== target) continue;
    for (const [colour, width] of [[paper, 4.5], [style.getPropertyValue("--bad"), 2]]) drawCross(context, ...at([x - target.x, y - target.y]), colour, 5, width);
  }

  const write = (text, textAlign, x, y, fillStyle) => {
    Object.assign(context, { textAlign, fillStyle, strokeStyle: paper, lineWidth: 3, lineJoin: "round" });
    context.strokeText(text, x, y);
    context.fillText(text, x, y);
  };
  context.font = `600 12px ${style.fontFamily}`;
  write(shortened(target.name, Math.floor(size.width / 9)), "left", 7, 16, target.colour);
  write(`× ${times.toLocaleString("en")}`, "right", size.width - 7, size.height - 7, ink);
  canvas.setAttribute("aria-label", `${target.name}, magnified ${times} times`);
  return { times, predicted: predicted.length, kalman: kalman.length, updated: updated.length };
}

export function drawCloseUps(targets, model, mapScale) {
  const lenses = element("lenses");
  element("close-ups").hidden = !targets.length;
  element("key").querySelector(".truth").hidden = !model.truth.length;
  while (lenses.children.length > targets.length) lenses.lastChild.remove();
  while (lenses.children.length < targets.length) lenses.append(made("canvas", { role: "img" }));
  return targets.map((target, index) => drawCloseUp(lenses.children[index], target, model, mapScale));
}
