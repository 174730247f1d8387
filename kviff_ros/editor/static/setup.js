// Ties the five steps to the site, the map and the keyboard.
import { map, onPlace } from "./board.js";
import { element, made, setText, showFloors, showLines } from "./parts.js";
import { plan } from "./plan.js";
import { receivers, sensorHandles } from "./receivers.js";
import { rooms } from "./rooms.js";
import { choose, draw, fit, showFloor, showHandles, stage, use } from "./stage.js";
import { edit, poll, store, travel } from "./store.js";
import { walk } from "./walk.js";

const lines = (texts) => texts.filter(Boolean).map((text) => made("li", {}, text));
const run = {
  update() {
    if (store.about.unnamed && !store.saving && !store.error) edit(() => {}); // params.yaml must name files made by hand.
    setText(element("command"), store.about.command);
    showLines("missing", lines(store.about.missing));
  },
};
const steps = { plan, receivers, rooms, walk, run };
let shownSite = store.site, fitted = false;

// A step's `show` follows the site and the choice, and its `update` also what changes by itself.
store.onChange = (whole) => {
  if (shownSite !== store.site) { // The files were read anew, so what was chosen or begun is no part of the site any more.
    [shownSite, stage.chosen, stage.tool] = [store.site, null, null];
    if (!fitted) fit();
    fitted = true;
  }
  const { tool, step } = stage, { offline, error, about, state } = store;
  if (whole) {
    element("tool").hidden = !tool;
    element("distance").hidden = !tool?.asksDistance;
    element("done").hidden = !tool?.done;
    setText(element("prompt"), tool?.prompt ?? "");
    document.body.classList.toggle("aiming", Boolean(tool));
    showFloors(store.site.floors, stage.floor, ({ name }) => { stage.tool = stage.chosen = null; showFloor(name); });
    showHandles([...sensorHandles(step.editsSensors), ...step.handles?.() ?? []]);
    step.show?.();
    draw();
  }
  element("legend").hidden = true;
  step.update?.();
  const [text, level] = offline ? ["offline", "bad"] : store.saving ? ["saving", ""] : error || about.error ? ["not saved", "bad"] : ["saved", "ok"];
  setText(Object.assign(element("link"), { className: `pill ${level}` }), text);
  showLines("problems", lines([...new Set([offline, error, about.error, ...about.notes, ...state.problems ?? []])]));
  element("undo").disabled = !about.undo;
  element("redo").disabled = !about.redo;
};

function showStep() {
  const name = Object.keys(steps).find((step) => `#${step}` === location.hash) ?? "plan";
  for (const section of document.querySelectorAll("[data-step]")) section.hidden = section.dataset.step !== name;
  for (const link of element("steps").children) link.setAttribute("aria-current", link.hash === `#${name}` && "step");
  Object.assign(stage, { step: steps[name], tool: null, chosen: null });
  store.error = "";
  store.onChange(true);
}

function cancel() {
  const { tool } = stage;
  use(null);
  if (tool) tool.cancel?.();
  else choose(null);
}

map.doubleClickZoom.disable(); // Two quick clicks are two corners.
map.on("move zoom resize", draw);
onPlace((x, y) => (stage.tool ?? stage.step).place?.(x, y));
element("tool").onsubmit = (event) => { event.preventDefault(); stage.tool.done?.(); };
element("cancel").onclick = cancel;
element("undo").onclick = () => travel("undo");
element("redo").onclick = () => travel("redo");
element("copy").onclick = () => {
  getSelection().selectAllChildren(element("command"));
  document.execCommand("copy"); // navigator.clipboard exists only on localhost and over HTTPS.
};
addEventListener("keydown", (event) => {
  if (event.key === "Escape") cancel();
  if (!(event.ctrlKey || event.metaKey) || event.key.toLowerCase() !== "z" || event.target.matches("input")) return;
  event.preventDefault();
  element(event.shiftKey ? "redo" : "undo").click();
}, true);
addEventListener("beforeunload", (event) => store.saving && event.preventDefault());
addEventListener("hashchange", showStep);
showStep();
poll();
