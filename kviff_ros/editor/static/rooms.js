// The third step: the rooms' outlines and names.
import { view } from "./board.js";
import { element, setText, showRows } from "./parts.js";
import { choose, fill, floorNote, onFloor, refuse, rounded, stage, trace, unused, use } from "./stage.js";
import { edit, store } from "./store.js";

const SNAP = 8; // pixels within which a corner takes the x or the y of another
const chosen = () => store.site.rooms.find((room) => room === stage.chosen);
const edges = (ring) => ring.map((point, index) => [point, ring[(index + 1) % ring.length]]);
const areaOf = ({ rings }) => Math.abs(edges(rings[0]).reduce((sum, [a, b]) => sum + a[0] * b[1] - a[1] * b[0], 0)) / 2;
let corner = null;

// Where rooms overlap the smaller one counts, as for the tracker.
export function roomAt(x, y) {
  const crosses = ([a, b]) => a[1] > y !== b[1] > y && x < a[0] + ((b[0] - a[0]) * (y - a[1])) / (b[1] - a[1]);
  const around = onFloor(store.site.rooms).filter(({ rings }) => rings.flatMap(edges).filter(crosses).length % 2);
  return around.sort((a, b) => areaOf(a) - areaOf(b))[0];
}

function snapped(point, others, except) {
  const corners = [...others, ...onFloor(store.site.rooms).flatMap(({ rings }) => rings[0])].filter((other) => other !== except);
  return point.map((value, axis) => {
    const near = corners.map((other) => other[axis]).sort((a, b) => Math.abs(a - value) - Math.abs(b - value))[0];
    return Math.abs(near - value) * view().scale < SNAP ? near : rounded(value);
  });
}

function drawRoom() {
  const points = [];
  const finish = () => {
    const [a, b] = points, ring = points.length > 2 ? points : [a, [b[0], a[1]], b, [a[0], b[1]]];
    const room = { name: unused("Room ", store.site.rooms.map(({ name }) => name)), floor: stage.floor.name, rings: [ring] };
    if (!areaOf(room)) return refuse("Those corners enclose no area.");
    stage.tool = null;
    edit(({ rooms }) => rooms.push(stage.chosen = room));
    element("room-form").querySelector("input").select();
  };
  use({
    points,
    get prompt() { return points.length < 2 ? "Click each corner. Two opposite ones make a rectangle." : "Click further corners, or finish."; },
    place(x, y) {
      const point = snapped([x, y], points), same = points.findIndex((other) => `${other}` === `${point}`);
      if (same < 0) points.push(point);
      else if (points.length > 1) return finish();
      store.onChange(true);
    },
    get done() { return points.length > 1 && finish; },
  });
}

// Receivers and stops name their room, and follow once no outline has the old name.
function rename(room, name) {
  const old = room.name;
  room.name = name;
  if (onFloor(store.site.rooms).some((other) => other.name === old)) return;
  for (const thing of onFloor([...store.site.sensors, ...store.site.stops])) if (thing.room === old) thing.room = name;
}

function removeCorner(point) {
  const ring = chosen().rings[0];
  if (ring.length > 3) edit(() => ring.splice(ring.indexOf(point), 1));
}

element("room-add").onclick = drawRoom;
element("corner-remove").onclick = () => removeCorner(corner);
element("room-remove").onclick = () => edit((site) => {
  const room = chosen();
  rename(room, "");
  site.rooms.splice(site.rooms.indexOf(room), 1);
  site.stops = site.stops.filter((stop) => stop.x !== null || stop.room);
});
element("room-form").onchange = ({ target }) => {
  const name = target.value.trim().replace(/\s+/g, " ");
  if (!chosen()) return;
  if (name) edit(() => rename(chosen(), name));
  else refuse("A room needs a name.");
};

export const rooms = {
  place: (x, y) => choose(roomAt(x, y)),
  show() {
    const ring = chosen()?.rings[0] ?? [], items = store.site.rooms.map((room, id) => ({ id, room }));
    fill("room-form", chosen());
    element("corner-remove").hidden = ring.length < 4 || !ring.includes(corner);
    setText(element("room-count"), `${items.length}`);
    const describe = ({ room }) => ({ name: room.name, note: `${areaOf(room).toFixed(1)} m²${floorNote(room)}`, colour: "var(--accent)", chosen: room === stage.chosen });
    showRows("room-list", items, describe, ({ room }) => choose(room));
  },
  handles: () => edges(onFloor([chosen() ?? {}])[0]?.rings[0] ?? []).flatMap(([point, next], index) => {
    const middle = [0, 1].map((axis) => rounded((point[axis] + next[axis]) / 2));
    const split = (x, y) => edit(() => chosen().rings[0].splice(index + 1, 0, corner = [rounded(x), rounded(y)]));
    return [{
      key: `corner ${index}`, title: `Corner ${index + 1}`, kind: point === corner ? "chosen" : "", x: point[0], y: point[1],
      pick: () => { corner = point; store.onChange(true); },
      drag: (x, y) => point.splice(0, 2, x, y),
      drop: (x, y, exact) => edit(() => (corner = point).splice(0, 2, ...(exact ? [x, y].map(rounded) : snapped([x, y], [], point)))),
      remove: () => removeCorner(point),
    }, { key: `middle ${index}`, title: "Add a corner", kind: "middle", x: middle[0], y: middle[1], pick: () => split(...middle), drop: split }];
  }),
  draw(context, shown, accent) {
    for (const room of onFloor(store.site.rooms)) {
      Object.assign(context, { fillStyle: `${accent}${room === stage.chosen ? "38" : "14"}`, strokeStyle: accent, lineWidth: 1.5 });
      context.beginPath();
      for (const ring of room.rings) trace(context, shown, ring);
      context.fill("evenodd");
      context.stroke();
    }
  },
};
