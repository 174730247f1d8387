// The first step: each floor's picture, its scale, and how the floors lie over each other.
import { loadImages, sizeOf } from "./ground.js";
import { element, setText } from "./parts.js";
import { fit, onFloor, refuse, rounded, showFloor, stage, unused, use } from "./stage.js";
import { act, ask, edit, store } from "./store.js";

const GUESSED_WIDTH = 15; // metres
const LIKELY = [3, 500]; // metres along a picture's longer side
const form = element("tool").elements;
const apart = ([a, b]) => Math.hypot(b[0] - a[0], b[1] - a[1]);
const heading = ([a, b]) => Math.atan2(b[1] - a[1], b[0] - a[0]);
const drawnOn = (floor) => ["sensors", "rooms", "stops"].flatMap((kind) => onFloor(store.site[kind], floor));

// The floor that this one is lined up with: the nearest with a picture, below if there is one.
function reference() {
  const { floors } = store.site, at = floors.indexOf(stage.floor);
  return [...floors.slice(0, at).reverse(), ...floors.slice(at + 1)].find((floor) => floor.picture || floor.plan);
}

// Scales and turns a floor's picture about the point `from`, which goes to `to`. With `along`, what is drawn follows.
function move(floor, from, to, factor, turn, along) {
  const cos = factor * Math.cos(turn), sin = factor * Math.sin(turn), { picture } = floor;
  const moved = ([x, y]) => [to[0] + cos * (x - from[0]) - sin * (y - from[1]), to[1] + sin * (x - from[0]) + cos * (y - from[1])].map(rounded);
  Object.assign(picture, { origin: [...moved(picture.origin), picture.origin[2] + turn], pixel: picture.pixel * factor });
  for (const thing of along ? drawnOn(floor) : []) {
    if (thing.rings) thing.rings = thing.rings.map((ring) => ring.map(moved));
    else if (thing.x !== null) [thing.x, thing.y] = moved([thing.x, thing.y]);
  }
}

// `along` is false for a picture that has come after what is drawn, which is then in metres already.
function setScale(along = true) {
  const points = [], floor = stage.floor;
  use({
    points,
    get prompt() { return ["Click one end of a length that you know, the longer the better.", "Click its other end.", "How long is it?"][points.length]; },
    get asksDistance() { return points.length === 2; },
    place(x, y) {
      points[Math.min(points.length, 1)] = [x, y];
      if (!apart([points[0], points[1] ?? [Infinity, 0]])) points.pop();
      Object.assign(form.along, { checked: along }).parentNode.hidden = !drawnOn(floor).length;
      store.onChange(true);
      if (points.length === 2) Object.assign(element("distance").firstElementChild, { value: "" }).focus();
    },
    get done() {
      return points.length === 2 && (() => {
        const length = element("distance").firstElementChild.valueAsNumber * form.unit.value;
        if (!(length > 0)) return;
        use(null);
        edit(() => {
          move(floor, floor.picture.origin, floor.picture.origin, length / apart(points), 0, form.along.checked);
          floor.picture.guessed = false;
        });
        fit();
      });
    },
  });
}

// One pair of points shifts the picture, and a second turns it. With no other floor, it is lined up with what is drawn.
function lineUp() {
  const floor = stage.floor, other = reference() ?? floor, own = [], theirs = [], along = other !== floor;
  const there = along ? `on ${other.name}` : "among the receivers and rooms";
  const finish = () => {
    use(null);
    showFloor(floor.name);
    edit(() => move(floor, own[0], theirs[0], 1, theirs[1] ? heading(theirs) - heading(own) : 0, along));
    fit();
  };
  use({
    get points() { return own.length > theirs.length ? theirs : own; },
    get prompt() {
      if (own.length > theirs.length) return `Now click the same place ${there}.`;
      return own.length ? "If the picture must be turned too, click a second place on it." : `Click a place that you also know ${there}, such as an outer corner.`;
    },
    place(x, y) {
      (own.length > theirs.length ? theirs : own).push([x, y]);
      if (theirs.length === 2) return finish();
      showFloor((own.length > theirs.length ? other : floor).name);
      fit();
    },
    get done() { return own.length === 1 && theirs.length === 1 && finish; },
    cancel: () => showFloor(floor.name),
  });
}

function load(file) {
  const name = stage.floor.name;
  act(async () => {
    const picture = { ...await (await ask("picture", file)).json(), origin: [0, 0, 0], pixel: 1, guessed: true };
    await loadImages([{ picture }], ask);
    picture.pixel = GUESSED_WIDTH / sizeOf(picture)[0];
    showFloor(name);
    edit(() => { stage.floor.picture = picture; });
    fit();
    setScale(false);
  });
}

function rename(floor, name) {
  for (const thing of drawnOn(floor)) thing.floor = name;
  floor.name = name;
}

function addFloor(offset) {
  const floor = stage.floor;
  edit(({ floors }) => {
    if (!floor.name) rename(floor, "Ground");
    stage.floorName = unused(offset ? "Floor " : "Basement ", floors.map(({ name }) => name));
    floors.splice(floors.indexOf(floor) + offset, 0, { name: stage.floorName, picture: null, map: "" });
  });
  showFloor(stage.floorName);
  element("floor-name").select();
}

element("load").onclick = () => element("file").click();
element("file").onchange = ({ target }) => { if (target.files[0]) load(target.files[0]); target.value = ""; };
element("unload").onclick = () => edit(() => { stage.floor.picture = null; });
element("scale").onclick = () => setScale();
element("align").onclick = lineUp;
element("floor-above").onclick = () => addFloor(1);
element("floor-below").onclick = () => addFloor(0);
element("floor-name").onchange = ({ target }) => {
  const name = target.value.trim();
  if (!name || name.includes("=") || store.site.floors.some((floor) => floor.name === name)) return refuse("Each floor needs a name of its own, without =.");
  edit(() => { rename(stage.floor, name); sessionStorage.setItem("floor", stage.floorName = name); });
};
element("floor-remove").onclick = () => edit((site) => {
  const floor = stage.floor;
  for (const kind of ["sensors", "rooms", "stops"]) site[kind] = site[kind].filter((thing) => thing.floor !== floor.name);
  site.floors.splice(site.floors.indexOf(floor), 1);
  if (site.floors.length === 1) rename(site.floors[0], "");
});

export const plan = {
  strength: 0.9,
  ghost: () => (stage.tool ? null : reference()),
  show() {
    const { picture, name } = stage.floor, size = picture ? sizeOf(picture) : [];
    const unlikely = picture && !(Math.max(...size) > LIKELY[0] && Math.max(...size) < LIKELY[1]);
    const text = `The picture is ${size.map((side) => side.toFixed(1)).join(" × ")} m.${unlikely ? " That is unusual for a building: check the scale." : ""}`;
    setText(element("size"), !picture ? "Without one, draw on the grid, which is in metres." : picture.guessed ? "Its scale is not set yet." : text);
    element("size").classList.toggle("warn", Boolean(unlikely || picture?.guessed));
    element("load").classList.toggle("primary", !picture);
    element("scale").classList.toggle("primary", Boolean(picture?.guessed));
    element("unload").hidden = element("scale").hidden = !picture;
    element("align").hidden = !picture || !(reference() || drawnOn(stage.floor).length);
    element("floor-form").hidden = element("floor-remove").hidden = store.site.floors.length < 2;
    element("floor-name").value = name;
  },
};
