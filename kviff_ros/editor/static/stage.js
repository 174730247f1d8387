// The map as something to draw on: the floor that is shown, the tool in use, and handles that can be dragged.
import { cleared, fitTo, map, view } from "./board.js";
import { cornersOf, drawGround } from "./ground.js";
import { element, made, plain, shortened } from "./parts.js";
import { store } from "./store.js";

const NUDGE = 0.05; // metres that an arrow key moves a handle, and ten times as far with Shift
const NUDGES = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const handles = L.layerGroup().addTo(map);

export const stage = {
  floorName: sessionStorage.getItem("floor"),
  tool: null, // { prompt, place(x, y), done(), points, cancel() }
  chosen: null, // a receiver, a room or a stop of store.site
  step: {},
  get floor() { return store.site.floors.find((floor) => floor.name === this.floorName) ?? store.site.floors[0]; },
};

export const rounded = (value) => Math.round(value * 1000) / 1000;
export const onFloor = (things, floor = stage.floor) => things.filter((thing) => thing.floor === floor.name);
export const floorNote = (thing) => (thing.floor ? `, ${thing.floor}` : "");
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function unused(stem, names, number = 1) {
  return names.includes(`${stem}${number}`) ? unused(stem, names, number + 1) : `${stem}${number}`;
}

export function showFloor(name) {
  sessionStorage.setItem("floor", stage.floorName = name);
  store.onChange(true);
}

export function choose(thing) {
  stage.chosen = thing;
  showFloor(thing?.floor ?? stage.floorName);
}

export function use(tool) {
  stage.tool = tool;
  store.onChange(true);
  if (tool) element("map").focus();
}

export function fit() {
  const drawn = [...store.site.sensors.map(({ x, y }) => [x, y]), ...store.site.rooms.flatMap((room) => room.rings[0])];
  const corners = [...cornersOf(stage.floor), ...drawn];
  fitTo(L.latLngBounds((corners.length > 2 ? corners : [...corners, [0, 0], [15, 10]]).map(([x, y]) => [y, x])));
}

export function trace(context, shown, points, closed = true) {
  for (const [index, [x, y]] of points.entries()) context[index ? "lineTo" : "moveTo"](shown.x(x), shown.y(y));
  if (closed) context.closePath();
}

export function draw() {
  const shown = view(), context = cleared(element("scene"), shown);
  drawGround(cleared(element("ground"), shown), shown, stage.floor, store.site, stage.step.strength, stage.step.ghost?.());
  const accent = getComputedStyle(document.body).getPropertyValue("--accent");
  stage.step.draw?.(context, shown, accent);
  Object.assign(context, { strokeStyle: accent, fillStyle: accent, lineWidth: 2, globalAlpha: 1 });
  context.beginPath();
  trace(context, shown, stage.tool?.points ?? [], false);
  context.stroke();
  for (const [x, y] of stage.tool?.points ?? []) context.fillRect(shown.x(x) - 4, shown.y(y) - 4, 8, 8);
}

// Each has a `key` by which it keeps the focus, a `title`, `x` and `y`, and may have `pick`, `drag`, `drop` and `remove`.
export function showHandles(wanted) {
  const focused = document.activeElement.dataset.key;
  handles.clearLayers();
  for (const { key, title, label, kind, x, y, pick, drag, drop, remove } of wanted) {
    const icon = L.divIcon({ className: `handle ${kind}`, iconSize: [32, 32], html: label ? made("span", {}, shortened(plain(label))) : "" });
    const active = Boolean(pick || drop), options = { icon, title, draggable: Boolean(drop), interactive: active, keyboard: active };
    const marker = L.marker([y, x], options).addTo(handles), node = marker.getElement();
    const place = () => [marker.getLatLng().lng, marker.getLatLng().lat];
    marker.on({ click: () => pick?.(), drag: () => { drag?.(...place()); draw(); }, dragend: () => setTimeout(drop, 0, ...place()) });
    node.dataset.key = key;
    node.addEventListener("keydown", (event) => {
      const step = NUDGES[event.key]?.map((sign) => sign * NUDGE * (event.shiftKey ? 10 : 1));
      if (step) drop?.(x + step[0], y + step[1], true);
      else if (event.key === "Enter") pick?.();
      else if (event.key === "Delete" || event.key === "Backspace") remove?.();
      else return;
      event.preventDefault();
      event.stopPropagation();
    });
    if (key === focused) node.focus({ preventScroll: true });
  }
}

// Shows the fields of a thing, or nothing.
export function fill(id, thing) {
  element(id).hidden = !thing;
  for (const field of thing ? element(id).querySelectorAll("[name]") : []) field.value = thing[field.name];
}

export function refuse(message) {
  store.error = message;
  store.onChange(true);
}
