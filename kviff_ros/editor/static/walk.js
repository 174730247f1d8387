// The fourth step: stops with a tag, and the calibration that learns from them.
import { coordinates } from "./board.js";
import { collator, element, made, plain, setText, shortened, showLines, showRows } from "./parts.js";
import { roomAt } from "./rooms.js";
import { choose, counted, draw, floorNote, onFloor, rounded, stage } from "./stage.js";
import { act, ask, edit, now, store } from "./store.js";

const SECONDS = { place: 30, room: 60 }; // Receivers may average over 15 s, and report every 5 s.
const SHADES = ["#fde725", "#5ec962", "#21918c", "#3b528b", "#440154"]; // Viridis, from small errors to large.
let here = null, tag = sessionStorage.getItem("tag"), result = null, resultNumber = 0;

const running = () => store.site.stops.find(({ start, end }) => start !== null && start <= now() + 1 && now() < end);
const chosen = () => store.site.stops.find((stop) => stop === stage.chosen);
const standing = () => onFloor([here ?? {}])[0];

function begin(kind) {
  const { x, y, floor } = here, start = rounded(now());
  const where = kind === "room" ? { x: null, y: null, room: roomAt(x, y).name } : { x, y, room: "" };
  here = null;
  edit(({ stops }) => stops.push({ start, end: start + SECONDS[kind], target: tag, floor, ...where }));
  element("stop-end").focus({ preventScroll: true });
}

// The limits between the shades: round steps that span the errors.
function limits() {
  const errors = result.cells.map((cell) => cell[3]).sort((a, b) => a - b), [low, high] = [errors[0], errors[Math.floor(0.95 * errors.length)]];
  const least = Math.max((high - low) / SHADES.length, 0.01), power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size >= least);
  return SHADES.slice(1).map((_, index) => Number(((Math.floor(low / step) + index + 1) * step).toPrecision(3)));
}

async function loadResult() {
  resultNumber = store.state.results;
  result = await (await ask("result.json")).json();
  if (result.cells?.length) result.limits = limits();
  store.onChange(false);
  draw();
}

function showTags() {
  const heard = store.state.tags, names = [...new Set([tag, ...heard.map(({ name }) => name)].filter(Boolean))].sort(collator.compare);
  const label = (name) => {
    const found = heard.find((other) => other.name === name);
    return `${shortened(plain(name), 34)} (${found ? `${Math.round(found.value)} dB`.replace("-", "−") : "not heard"})`;
  };
  // An open list would close if it changed.
  if (document.activeElement === element("tag") && element("tag").length === names.length + 1) return;
  showLines("tag", [made("option", { value: "" }, "Choose…"), ...names.map((value) => made("option", { value }, label(value)))]);
  element("tag").value = tag ?? "";
}

function advice(stop, room) {
  if (!store.state.broker) return "The walk needs the receivers' readings: start kviff setup with --mqtt BROKER.";
  if (stop) return `${stop.x === null ? `Move about in ${stop.room}` : "Stand still"} for ${Math.ceil(stop.end - now())} s more.`;
  if (!tag) return "Hold your tag to a receiver, and it is the loudest in the list.";
  if (!standing()) return "Tap the plan where you stand. Stop once or twice in each room.";
  return `You are at ${coordinates(here.x, here.y)}${room ? `, in ${room.name}` : ""}.`;
}

element("tag").onchange = ({ target }) => { sessionStorage.setItem("tag", tag = target.value); store.onChange(false); };
element("here").onclick = () => begin("place");
element("in-room").onclick = () => begin("room");
element("stop-end").onclick = () => edit(() => { if (running()) running().end = rounded(Math.max(now(), running().start + 0.01)); });
element("stop-remove").onclick = () => edit(({ stops }) => stops.splice(stops.indexOf(chosen()), 1));
element("calibrate").onclick = () => act(async () => { await ask("calibrate", ""); store.state.progress = 0; });

export const walk = {
  place(x, y) {
    here = { x: rounded(x), y: rounded(y), floor: stage.floor.name };
    choose(null);
  },
  handles: () => (standing() ? [{ key: "here", title: "You", label: "You", kind: "chosen", ...here, drop: walk.place }] : []),
  update() {
    const { broker, progress = null, recorded, tags, results } = store.state, { stops } = store.site;
    tag ||= stops.at(-1)?.target;
    const stop = running(), room = standing() && roomAt(here.x, here.y), unheard = broker && tag && !tags.some(({ name }) => name === tag);
    if (results && results !== resultNumber) loadResult().catch(() => { resultNumber = 0; });
    showTags();
    setText(element("walk-note"), advice(stop, room) + (unheard ? " No receiver hears this tag just now." : ""));
    element("walk-note").classList.toggle("warn", Boolean(unheard));
    element("tag-form").hidden = !broker;
    element("stop-buttons").hidden = !broker || Boolean(stop);
    element("here").disabled = !(tag && standing());
    element("in-room").disabled = !(tag && room);
    element("stopping").hidden = !stop;
    if (stop) element("stopping").firstChild.value = (now() - stop.start) / (stop.end - stop.start);

    setText(element("recorded"), recorded ? `${counted(recorded, "reading")} recorded` : "");
    element("calibrate").disabled = progress !== null || Boolean(stop);
    element("calibrate").classList.toggle("primary", stops.length > 2 && !result);
    Object.assign(element("progress"), { hidden: progress === null, value: progress ?? 0 });
    if (!progress) element("progress").removeAttribute("value");
    const shown = progress === null && result ? result : { advice: [], warnings: [] };
    showLines("findings", [...shown.advice.map((text) => made("li", {}, text)), ...shown.warnings.map((text) => made("li", { className: "warning" }, text))]);
    element("report").hidden = !shown.report;
    setText(element("report").lastChild, shown.report ?? "");
    element("legend").hidden = !result?.limits;
    showLines("legend", result?.limits ? [made("b", {}, "Expected error"), ...SHADES.map((colour, index) => {
      const part = made("span", {}, index < result.limits.length ? `< ${result.limits[index]} m` : "more");
      part.style.setProperty("--colour", colour);
      return part;
    })] : []);

    setText(element("stop-count"), `${stops.length}`);
    element("stop-remove").hidden = !chosen();
    showRows("stops", stops.map((each, id) => ({ id, each })), ({ id, each }) => ({
      name: `${id + 1}. ${each.x === null ? each.room : coordinates(each.x, each.y)}`,
      note: (each.start === null ? "always" : `${Math.round(each.end - each.start)} s`) + floorNote(each),
      colour: "var(--accent)", chosen: each === stage.chosen,
    }), ({ each }) => choose(each));
  },
  draw(context, shown, accent) {
    const floor = store.site.floors.indexOf(stage.floor), half = result?.side / 2;
    context.globalAlpha = 0.42;
    for (const [x, y, own, error] of result?.cells ?? []) {
      if (own !== floor) continue;
      const [left, right, top, bottom] = [shown.x(x - half), shown.x(x + half), shown.y(y + half), shown.y(y - half)].map(Math.round);
      context.fillStyle = SHADES[result.limits.filter((limit) => limit <= error).length];
      context.fillRect(left, top, right - left, bottom - top);
    }
    Object.assign(context, { globalAlpha: 1, font: "600 11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    for (const [index, stop] of store.site.stops.entries()) {
      if (stop.x === null || stop.floor !== stage.floor.name) continue;
      Object.assign(context, { fillStyle: "#fff", strokeStyle: accent, lineWidth: stop === stage.chosen ? 4 : 1.5 });
      context.beginPath();
      context.arc(shown.x(stop.x), shown.y(stop.y), 9, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
      context.fillStyle = "#1b2430";
      context.fillText(index + 1, shown.x(stop.x), shown.y(stop.y) + 0.5);
    }
  },
};
