// Asks the node for its state, keeps the model of the site, and ties the picture and the panel to it.
import { drawGround } from "./ground.js";
import { showChosen, showLink, showPanel } from "./panel.js";
import { drawScene } from "./scene.js";

const POLL = 200; // ms from an answer to the next question, so a slow link gets fewer answers and no backlog
const RETRY = 1000; // ms
const PATIENCE = 10000; // ms for one answer
const GLIDE = 120; // ms in which a dot covers two thirds of the way to its new place
const TRAIL_SECONDS = 60;
const REACH = 14; // pixels from a dot within which a click chooses it
const REORDERING = /[\u202a-\u202e\u2066-\u2069]/g; // With these, one name could pass for another.

const dark = matchMedia("(prefers-color-scheme: dark)");
const lighter = (colour) => colour.replace(/\w\w/g, (hex) => Math.round(64 + 0.75 * parseInt(hex, 16)).toString(16));
const element = (id) => document.getElementById(id);

export const model = {
  site: { colours: [], rooms: [], area: [], floor: null },
  floorImage: null,
  targets: new Map(),
  sensors: [],
  nodes: [],
  particles: new Float64Array(),
  count: 0,
  now: 0,
  query: "",
  chosen: null,
  layers: {},
  drawn: {},
};

export const map = L.map("map", {
  crs: L.CRS.Simple, center: [0, 0], zoom: 5, minZoom: -16, maxZoom: 16, zoomSnap: 0, zoomDelta: 0.5,
  wheelPxPerZoomLevel: 120, wheelDebounceTime: 10, zoomAnimation: false, attributionControl: false, zoomControl: false,
});
L.control.zoom({ position: "topright" }).addTo(map);

let version = null, cursor = "", fitted = null, steered = false;
let frameAsked = false, groundStale = true, lastFrame = 0;

function view() {
  const corner = map.containerPointToLatLng([0, 0]), size = map.getSize(), scale = 2 ** map.getZoom();
  return {
    scale, width: size.x, height: size.y, left: corner.lng, top: corner.lat,
    x: (x) => (x - corner.lng) * scale, y: (y) => (corner.lat - y) * scale,
  };
}

function cleared(canvas, { width, height }) {
  const ratio = window.devicePixelRatio, context = canvas.getContext("2d");
  const [across, down] = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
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
    const far = (Math.abs(dx) + Math.abs(dy)) * shown.scale > 0.5;
    target.shownX += far ? dx * share : dx;
    target.shownY += far ? dy * share : dy;
    gliding ||= far;
  }
  if (groundStale) drawGround(cleared(element("ground"), shown), shown, model);
  model.drawn = drawScene(cleared(element("scene"), shown), shown, model);
  element("hint").hidden = !model.drawn.crowded;
  [frameAsked, groundStale, lastFrame] = [false, false, time];
  if (gliding) redraw();
}

// Until the user moves the picture, it holds the site, or the targets where nothing says how large the site is.
function fit() {
  const box = model.site.floor?.bounds ?? model.site.area;
  const corners = model.sensors.map((sensor) => [sensor.y, sensor.x]);
  if (box.length) corners.push([box[1], box[0]], [box[3], box[2]]);
  else for (const target of model.targets.values()) corners.push([target.y, target.x]);
  if (steered || !corners.length) return;
  const bounds = L.latLngBounds(corners);
  if (fitted?.contains(bounds)) return;
  fitted = box.length ? bounds : bounds.pad(0.15);
  const size = fitted.getNorthEast().equals(fitted.getSouthWest()) ? { maxZoom: 6 } : {};
  map.fitBounds(fitted, { animate: false, paddingTopLeft: [44, 58], paddingBottomRight: [30, 32], ...size });
}

function refresh() {
  for (const target of model.targets.values()) {
    target.matches = `${target.name}\n${target.room ?? ""}`.toLowerCase().includes(model.query);
  }
  if (!model.targets.has(model.chosen?.id)) model.chosen = null;
  showPanel(model, goTo);
  showChosen(model);
  redraw();
}

function goTo(place) {
  if (model.targets.get(place.id) === place) model.chosen = model.chosen === place ? null : place;
  if (!map.getBounds().pad(-0.05).contains([place.y, place.x])) {
    steered = true;
    map.panTo([place.y, place.x]);
  }
  refresh();
}

function take(state) {
  const { targets: columns, now } = state, before = model.targets, keys = Object.keys(columns);
  Object.assign(model, { targets: new Map(), now, count: state.count, sensors: state.sensors, nodes: state.nodes });
  const colours = dark.matches ? model.site.colours.map(lighter) : model.site.colours;
  columns.id.forEach((id, row) => {
    const target = before.get(id) ?? { trail: [], shownX: columns.x[row], shownY: columns.y[row] };
    for (const key of keys) target[key] = columns[key][row];
    target.name = target.name.replace(REORDERING, "\ufffd");
    target.colour = colours[id % colours.length];
    model.targets.set(id, target);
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
}

async function get(address) {
  const answer = await fetch(address, { signal: AbortSignal.timeout(PATIENCE) });
  if (!answer.ok) throw new Error(`${address}: ${answer.status}`);
  return answer;
}

async function loadSite() {
  const site = await (await get("site.json")).json();
  const floorImage = site.floor && await createImageBitmap(await (await get("floor.png")).blob());
  Object.assign(model, { site, floorImage, targets: new Map(), chosen: null });
  element("title").textContent = document.title = site.title || "kviff";
  fitted = null;
  redraw(true);
}

async function poll() {
  let wait = POLL;
  try {
    const state = await (await get(`state.json?${cursor}`)).json();
    if (state.version !== version) await loadSite();
    version = state.version;
    const wanted = model.layers.particles && !(model.drawn.crowded && !model.chosen);
    model.particles = new Float64Array(wanted ? await (await get("particles.bin")).arrayBuffer() : 0);
    take(state);
    fit();
    refresh();
    showLink(model);
  } catch (error) {
    console.warn(error);
    showLink(null);
    wait = RETRY;
  }
  // A hidden tab gets no animation frames, and so asks nothing.
  setTimeout(() => requestAnimationFrame(poll), wait);
}

function readLayers() {
  for (const box of element("layers").querySelectorAll("input")) model.layers[box.name] = box.checked;
  redraw();
}

function targetAt(point) {
  const shown = view();
  let nearest = null, least = REACH;
  for (const target of model.targets.values()) {
    const distance = Math.hypot(shown.x(target.shownX) - point.x, shown.y(target.shownY) - point.y);
    if (target.matches && distance < least) [nearest, least] = [target, distance];
  }
  return nearest;
}

map.on("move zoom resize", () => redraw(true));
map.on("resize", () => { fitted = null; fit(); });
map.on("dragstart", () => { steered = true; });
for (const kind of ["wheel", "dblclick", "keydown", "touchmove"]) {
  element("map").addEventListener(kind, () => { steered = true; }, { capture: true, passive: true });
}
document.querySelector(".leaflet-control-zoom").addEventListener("click", () => { steered = true; }, true);
map.on("click", (event) => { model.chosen = targetAt(event.containerPoint); refresh(); });
map.on("mouseout", () => { element("pointer").hidden = true; });
map.on("mousemove", ({ latlng }) => {
  Object.assign(element("pointer"), { hidden: false, textContent: `x ${latlng.lng.toFixed(2)}, y ${latlng.lat.toFixed(2)}` });
});
element("fit").addEventListener("click", () => { [steered, fitted] = [false, null]; fit(); });
element("layers").addEventListener("change", readLayers);
element("search").addEventListener("input", (event) => { model.query = event.target.value.trim().toLowerCase(); refresh(); });
element("search").addEventListener("keydown", ({ key }) => key === "Enter" && element("targets").querySelector("button")?.click());
readLayers();
poll();
