// What changes only with the view: the floor plan, the grid and the rooms. The dark theme inverts this canvas.
const GRID = "#1b243012", TICKS = "#5f6b7c", ROOMS = "#6b7a90";
const GRID_PIXELS = 70; // the least distance between grid lines

export function drawGround(context, view, { site, floorImage }) {
  if (floorImage) drawFloor(context, view, site.floor, floorImage);
  else if (site.area.length) {
    const [left, bottom, right, top] = site.area;
    context.fillStyle = "#fff";
    context.fillRect(view.x(left), view.y(top), (right - left) * view.scale, (top - bottom) * view.scale);
  }
  const font = getComputedStyle(document.body).fontFamily;
  drawGrid(context, view, font);
  for (const room of site.rooms) drawRoom(context, view, room, font);
}

function drawFloor(context, view, { origin: [x, y, yaw], pixel }, image) {
  context.save();
  context.translate(view.x(x), view.y(y));
  context.scale(view.scale * pixel, -view.scale * pixel);
  context.rotate(yaw);
  context.imageSmoothingEnabled = view.scale * pixel < 2;
  context.imageSmoothingQuality = "high";
  context.drawImage(image, 0, 0);
  context.restore();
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
  if (context.measureText(name).width + 16 < (right - x) * view.scale) context.fillText(name, view.x(x) + 8, view.y(y) + 18);
}
