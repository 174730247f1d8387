// Asks the node for its state, keeps the model of the site, and ties the picture and the panel to it.
import { cleared, fitTo, map, onPlace, view } from "./board.js";
import { MOST_CLOSE_UPS, drawCloseUps } from "./close_ups.js";
import { cornersOf, drawGround, drawStreamlines, loadImages } from "./ground.js";
import { showChosen, showLink, showPanel } from "./panel.js";
import { element, plain, showFloors } from "./parts.js";
import { drawScene } from "./scene.js";

const POLL = 200; // ms from an answer to the next question, so a slow link gets fewer answers and no backlog
const RETRY = 1000; // ms
const PATIENCE = 10000; // ms for one answer
const GLIDE = 120; // ms in which a dot covers two thirds of the way to its new place
const TRAIL_SECONDS = 60;
const REACH = matchMedia("(pointer: coarse)").matches ? 24 : 14; // pixels from a dot within which a click chooses it

const dark = matchMedia("(prefers-color-scheme: dark)");
const lighter = (colour) => colour.replace(/\w\w/g, (hex) => Math.round(64 + 0.75 * parseInt(hex, 16)).toString(16));
const doubles = (text) => new Float64Array(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);

export { map };
export const model = {
  site: { colours: [], rooms: [], area: [], floors: [{ name: "" }] },
  floorName: null,
  get floor() { return model.site.floors.find(({ name }) => name === model.floorName) ?? model.site.floors[0]; },
  isHere: ({ floor }) => !floor || model.site.floors.length < 2 || floor === model.floor.name,
  targets: new Map(),
  named: new Map(),
  sensors: [],
  nodes: [],
  clouds: {},
  truth: [],
  streamlines: [],
  count: 0,
  now: 0,
  offline: false,
  query: "",
  chosen: null,
  layers: {},
  drawn: {},
};

let version = null, cursor = "", streamlines = 0, answered = 0, fitted = null, steered = false;
let frameAsked = false, groundStale = true, lastFrame = 0;
let followed = null; // The target chosen last. Ids change when a tracker starts again, so it is found by its name.
let closeUpsSet = false;

// All targets if they are few, and otherwise the chosen one.
function magnified() {
  if (!model.layers.closeUps) return [];
  const matching = [...model.targets.values()].filter((target) => target.matches && model.isHere(target));
  return matching.length <= MOST_CLOSE_UPS ? matching : [model.chosen].filter(Boolean);
}

function redraw(groundToo = false) {
  groundStale ||= groundToo;
  if (!frameAsked) requestAnimationFrame(frame);
  frameAsked = true;
}

function frame(time) {
  const shown = view(), share = 1 - Math.exp(-Math.min(time - lastFrame, GLIDE) / GLIDE);
  let gliding = false;
  for (const target of model.targets.values()) {
    const dx = target.x - target.shownX, dy = target.y - target.shownY;
    const far = !model.truth.length && (Math.abs(dx) + Math.abs(dy)) * shown.scale > 0.5; // Beside a truth, a lag would pass for an error.
    target.shownX += far ? dx * share : dx;
    target.shownY += far ? dy * share : dy;
    gliding ||= far;
  }
  if (groundStale) {
    const context = cleared(element("ground"), shown);
    drawGround(context, shown, model.floor, model.site);
    drawStreamlines(context, shown, model.streamlines);
  }
  const closeUps = model.drawn.closeUps;
  model.drawn = { ...drawScene(cleared(element("scene"), shown), shown, model), closeUps };
  element("hint").hidden = !model.drawn.crowded || Boolean(model.chosen);
  [frameAsked, groundStale, lastFrame] = [false, false, time];
  if (gliding) redraw();
}

// Until the user moves the picture, it holds the site, or the targets where nothing says how large the site is.
function fit() {
  const { floors, area } = model.site, behind = floors.flatMap(cornersOf);
  const box = behind.length || !area.length ? behind : [area.slice(0, 2), area.slice(2)];
  const others = [...model.sensors, ...box.length ? [] : model.targets.values()];
  const corners = [...box, ...others.map(({ x, y }) => [x, y])];
  if (steered || !corners.length) return;
  const bounds = L.latLngBounds(corners.map(([x, y]) => [y, x]));
  if (fitted?.contains(bounds)) return;
  fitTo(fitted = box.length ? bounds : bounds.pad(0.15));
}

function showFloor(name) {
  model.floorName = name;
  redraw(true);
}

function refresh() {
  const targets = [...model.targets.values()], before = model.chosen, same = model.targets.get(followed?.id);
  for (const target of targets) target.matches = `${target.name}\n${target.room ?? ""}`.toLowerCase().includes(model.query);
  model.chosen = (same?.name === followed?.name ? same : model.named.get(followed?.name)) ?? null;
  if (model.chosen?.floor && model.chosen.floor !== followed.floor) showFloor(followed.floor = model.chosen.floor);
  const count = ({ name }) => `${targets.filter((target) => target.matches && target.floor === name).length || ""}`;
  showFloors(model.site.floors, model.floor, ({ name }) => { showFloor(name); refresh(); }, count);
  showPanel(model, goTo);
  showChosen(model);
  if (model.chosen && model.chosen !== before) element("chosen").scrollIntoView({ block: "nearest" });
  model.drawn.closeUps = drawCloseUps(magnified(), model, view().scale);
  redraw();
}

function choose(target) {
  followed = target && { id: target.id, name: target.name };
  refresh();
}

function goTo(place) {
  if (!model.isHere(place)) showFloor(place.floor);
  if (!map.getBounds().pad(-0.05).contains([place.y, place.x])) {
    steered = true;
    map.panTo([place.y, place.x]);
  }
  if (model.targets.get(place.id) === place) choose(model.chosen === place ? null : place);
  else refresh();
}

function take(state) {
  const { targets: columns, now, count, sensors, nodes, truth, quiet } = state, before = model.targets, keys = Object.keys(columns);
  const clouds = Object.fromEntries(Object.entries(state.clouds).map(([stage, text]) => [stage, doubles(text)]));
  Object.assign(model, { targets: new Map(), named: new Map(), now, count, sensors, nodes, truth, quiet, clouds, offline: false });
  const colours = dark.matches ? model.site.colours.map(lighter) : model.site.colours;
  columns.id.forEach((id, row) => {
    const target = before.get(id) ?? { trail: [], shownX: columns.x[row], shownY: columns.y[row] };
    for (const key of keys) target[key] = columns[key][row];
    target.name = plain(target.name);
    target.colour = colours[id % colours.length];
    model.targets.set(id, target);
    model.named.set(target.name, target);
  });
  for (const [when, moves] of state.trails) {
    for (const [id, x, y, starts] of moves) {
      const trail = model.targets.get(id)?.trail;
      if (trail && starts) trail.length = 0;
      trail?.push({ x, y, when });
    }
  }
  for (const { trail } of model.targets.values()) while (trail[0]?.when < now - TRAIL_SECONDS) trail.shift();
  cursor = state.cursor;
  // Summed targets have clouds too small to see. Whoever watches tags seldom cares for an update's stages.
  if (!closeUpsSet && /^target \d+$/.test(columns.name[0])) closeUpsSet = element("layers").closeUps.checked = model.layers.closeUps = true;
}

async function get(address) {
  const answer = await fetch(address, { signal: AbortSignal.timeout(PATIENCE) });
  if (!answer.ok) throw new Error(`${address}: ${answer.status}`);
  return answer;
}

async function loadSite() {
  const site = await (await get("site.json")).json();
  await loadImages(site.floors, get);
  Object.assign(model, { site, targets: new Map() });
  element("title").textContent = document.title = site.title || "kviff";
  fitted = null;
  redraw(true);
}

// Clouds cost the tracker time, so only those that would be drawn are asked for.
function question() {
  const ids = magnified().map(({ id }) => id);
  const particles = ids.length || (model.layers.particles && !(model.drawn.crowded && !model.chosen));
  return `state.json?${cursor}${particles ? "&particles" : ""}${ids.length ? `&stages=${ids}` : ""}`;
}

async function poll() {
  try {
    const state = await (await get(question())).json();
    if (state.version !== version) await loadSite();
    version = state.version;
    if (state.streamlines && state.streamlines !== streamlines) {
      model.streamlines = new Float64Array(await (await get("streamlines.bin")).arrayBuffer());
      streamlines = state.streamlines;
      redraw(true);
    }
    take(state);
    fit();
  } catch (error) {
    console.warn(error);
    model.offline = true;
    model.now += (performance.now() - answered) / 1000;
  }
  answered = performance.now();
  refresh();
  showLink(model);
  // A hidden tab gets no animation frames, and so asks nothing.
  setTimeout(() => requestAnimationFrame(poll), model.offline ? RETRY : POLL);
}

function readLayers(event) {
  closeUpsSet ||= event?.target.name === "closeUps";
  for (const box of element("layers").querySelectorAll("input")) model.layers[box.name] = box.checked;
  refresh();
}

function targetAt(x, y) {
  let nearest = null, least = REACH / view().scale;
  for (const target of model.targets.values()) {
    const distance = Math.hypot(target.shownX - x, target.shownY - y);
    if (target.matches && model.isHere(target) && distance < least) [nearest, least] = [target, distance];
  }
  return nearest;
}

function search(text) {
  model.query = text.trim().toLowerCase();
  refresh();
}

// The name that was typed in full, or else the first in the list.
function chooseFound() {
  const typed = element("search").value.trim(), alike = [...model.targets.values()].find(({ name }) => name.toLowerCase() === model.query);
  const exact = model.named.get(typed) ?? alike;
  followed = model.chosen = null;
  if (exact) goTo(exact);
  else element("targets").querySelector("button")?.click();
}

map.on("move zoom resize", () => redraw(true));
map.on("resize", () => { fitted = null; fit(); });
map.on("dragstart", () => { steered = true; });
for (const kind of ["wheel", "dblclick", "keydown", "touchmove"]) {
  element("map").addEventListener(kind, ({ key }) => { steered ||= !["Tab", "Shift", "Escape", "Enter"].includes(key); }, { capture: true, passive: true });
}
document.querySelector(".leaflet-control-zoom").addEventListener("click", () => { steered = true; }, true);
onPlace((x, y) => choose(targetAt(x, y)));
element("fit").addEventListener("click", () => { [steered, fitted] = [false, null]; fit(); });
element("close").addEventListener("click", () => choose(null));
element("layers").addEventListener("change", readLayers);
element("search").addEventListener("input", (event) => search(event.target.value));
element("search").addEventListener("keydown", ({ key }) => key === "Enter" && chooseFound());
addEventListener("keydown", (event) => {
  if (event.key !== "Escape") return;
  event.preventDefault();
  if (model.chosen) choose(null);
  else search(element("search").value = "");
}, true);
readLayers();
poll();
