// What changes only with the view: a floor's picture and obstacles, the grid and the rooms. The dark theme inverts this canvas.
import { shortened } from "./parts.js";

const GRID = "#1b243012", TICKS = "#5f6b7c", ROOMS = "#55647a";
const GRID_PIXELS = 70; // the least distance between grid lines
const bitmaps = new Map();

// Fetches the images of the floors' `picture` and `plan` that are new. An address never changes its image.
export async function loadImages(floors, get) {
  const wanted = new Set(floors.flatMap((floor) => [floor.picture?.src, floor.plan?.src]).filter(Boolean));
  for (const src of wanted) if (!bitmaps.has(src)) bitmaps.set(src, await createImageBitmap(await (await get(src)).blob()));
}

export const sizeOf = ({ src, pixel }) => [bitmaps.get(src).width * pixel, bitmaps.get(src).height * pixel];

// The [x, y] corners of what lies behind a floor.
export function cornersOf({ plan, picture }) {
  const corners = plan ? [plan.bounds.slice(0, 2), plan.bounds.slice(2)] : [];
  if (!picture) return corners;
  const [x, y, yaw] = picture.origin, [width, height] = sizeOf(picture), cos = Math.cos(yaw), sin = Math.sin(yaw);
  return [...corners, ...[[0, 0], [width, 0], [0, height], [width, height]].map(([u, v]) => [x + u * cos - v * sin, y + u * sin + v * cos])];
}

// `strength` is the picture's opacity, and `ghost` another floor that shines through.
export function drawGround(context, view, floor, { rooms, area = [] }, strength = 0.55, ghost = null) {
  if (floor.plan) drawImage(context, view, floor.plan, 1);
  else if (area.length && !floor.picture) {
    const [left, bottom, right, top] = area;
    context.fillStyle = "#fff";
    context.fillRect(view.x(left), view.y(top), (right - left) * view.scale, (top - bottom) * view.scale);
  }
  if (floor.picture) drawImage(context, view, floor.picture, strength, true);
  if (ghost?.picture) drawImage(context, view, ghost.picture, 0.18, true);
  const font = getComputedStyle(document.body).fontFamily;
  drawGrid(context, view, font);
  for (const room of rooms) if (room.floor === floor.name) drawRoom(context, view, room, font);
}

function drawImage(context, view, { src, origin: [x, y, yaw], pixel }, opacity, topFirst = false) {
  const image = bitmaps.get(src);
  context.save();
  context.translate(view.x(x), view.y(y));
  context.scale(view.scale * pixel, -view.scale * pixel);
  context.rotate(yaw);
  if (topFirst) context.transform(1, 0, 0, -1, 0, image.height);
  context.globalAlpha = opacity;
  context.imageSmoothingEnabled = topFirst || view.scale * pixel < 2;
  context.imageSmoothingQuality = "high";
  context.drawImage(image, 0, 0);
  context.restore();
}

// The motion model's field, from the x, y and z of both ends of each segment.
export function drawStreamlines(context, view, points) {
  context.beginPath();
  for (let at = 0; at < points.length; at += 3) context[at % 6 ? "lineTo" : "moveTo"](view.x(points[at]), view.y(points[at + 1]));
  Object.assign(context, { strokeStyle: `${ROOMS}48`, lineWidth: 1 }).stroke();
}

function drawGrid(context, view, font) {
  const least = GRID_PIXELS / view.scale, power = Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((factor) => factor * 10 ** power).find((size) => size >= least);
  const label = (value) => `${Number(value.toFixed(Math.max(0, -power)))}`.replace("-", "−");
  Object.assign(context, { font: `11px ${font}`, fillStyle: TICKS, strokeStyle: GRID, lineWidth: 1, textAlign: "left" });
  context.beginPath();
  for (let line = 0; line <= Math.max(view.width, view.height) / GRID_PIXELS; line++) {
    const x = (Math.ceil(view.left / step) + line) * step, y = (Math.floor(view.top / step) - line) * step;
    const across = Math.round(view.x(x)) + 0.5, down = Math.round(view.y(y)) + 0.5;
    context.moveTo(across, 0);
    context.lineTo(across, view.height);
    context.moveTo(0, down);
    context.lineTo(view.width, down);
    context.fillText(label(x), across + 4, view.height - 6);
    if (down < view.height - 20) context.fillText(label(y), 6, down - 4);
  }
  context.stroke();
}

function drawRoom(context, view, { name, rings }, font) {
  Object.assign(context, { font: `12px ${font}`, fillStyle: ROOMS, strokeStyle: `${ROOMS}70`, lineWidth: 1 });
  context.beginPath();
  for (const ring of rings) {
    ring.forEach(([x, y], index) => context[index ? "lineTo" : "moveTo"](view.x(x), view.y(y)));
    context.closePath();
  }
  context.stroke();
  // The corner nearest to the top left belongs to the room whatever its shape, which its centre may not.
  const [x, y] = rings[0].reduce((best, point) => (point[1] - point[0] > best[1] - best[0] ? point : best));
  const right = rings[0].reduce((most, point) => Math.max(most, point[0]), x);
  const fits = (text) => context.measureText(text).width + 16 < (right - x) * view.scale;
  const label = [name, shortened(name, 20), shortened(name, 12)].find(fits);
  if (label) context.fillText(label, view.x(x) + 8, view.y(y) + 18);
}
