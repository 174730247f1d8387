// The lists and the cards. Names come from whoever can transmit, so they are only ever set as text.
export const SILENT_AFTER = 30; // seconds without a reading, after which a target is drawn pale
const RECENT = 10; // seconds within which a target counts as heard now
const MOST_ROWS = 1000;
const HEALTH_ORDER = ["faulty", "silent", "relearnt", "waiting", "ok"];

const element = (id) => document.getElementById(id);
const collator = new Intl.Collator(undefined, { numeric: true });
const number = (value) => value.toLocaleString("en");
const rows = { targets: new Map(), sensors: new Map() };

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function made(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function ago(seconds) {
  if (seconds < RECENT) return "now";
  if (seconds < 120) return `${Math.floor(seconds / 10) * 10} s ago`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min ago` : `${Math.floor(seconds / 3600)} h ago`;
}

// Keeps a row for each item, and touches only what has changed: the focus and the scroll position stay.
function showRows(kind, items, describe, onClick) {
  const list = element(kind), before = rows[kind], wanted = new Set(items.map((item) => item.id));
  for (const [id, row] of before) if (!wanted.has(id) && before.delete(id)) row.line.remove();
  let next = list.firstChild;
  for (const item of items) {
    if (!before.has(item.id)) before.set(item.id, newRow(onClick));
    const row = Object.assign(before.get(item.id), { item }), look = describe(item), key = JSON.stringify(look);
    if (row.line === next) next = next.nextSibling;
    else list.insertBefore(row.line, next);
    if (row.key === key) continue;
    row.key = key;
    row.name.textContent = row.button.title = look.name;
    Object.assign(row.note, { textContent: look.note, className: `note ${look.warning ?? ""}` });
    row.mark.className = `mark ${look.health ?? ""}`;
    row.mark.style.color = look.colour ?? "";
    if ("chosen" in look) row.button.setAttribute("aria-pressed", look.chosen);
  }
}

function newRow(onClick) {
  const [mark, name, note] = ["mark", "name", "note"].map((className) => made("span", { className }));
  const button = made("button", { type: "button", onclick: () => onClick(row.item) }, mark, name, note);
  const row = { mark, name, note, button, line: made("li", {}, button) };
  return row;
}

export function showPanel(model, goTo) {
  const found = [...model.targets.values()].filter((target) => target.matches);
  const listed = found.sort((a, b) => collator.compare(a.name, b.name)).slice(0, MOST_ROWS);
  setText(element("count"), (listed.length < model.count ? `${number(listed.length)} of ` : "") + number(model.count));
  showRows("targets", listed, (target) => {
    const heard = ago(model.now - target.heard);
    const note = heard === "now" && target.room ? target.room : heard;
    return { name: target.name, note, colour: target.colour, chosen: target === model.chosen };
  }, goTo);

  const rank = (sensor) => HEALTH_ORDER.indexOf(sensor.health);
  const sensors = [...model.sensors].sort((a, b) => rank(a) - rank(b) || collator.compare(a.id, b.id));
  const well = sensors.filter((sensor) => sensor.health === "ok").length;
  setText(element("sensor-count"), `${number(well)} of ${number(sensors.length)} well`);
  showRows("sensors", sensors.slice(0, MOST_ROWS), ({ id, health, value }) => {
    const note = health === "ok" ? `${Number(value.toPrecision(3))} ${model.site.unit}`.replace("-", "−") : health;
    return { name: id, note, health, warning: health === "ok" ? "" : health };
  }, goTo);
}

export function showChosen({ chosen, now }) {
  const card = element("chosen");
  card.hidden = !chosen;
  if (!chosen) return;
  const facts = {
    "x, y": `${chosen.x.toFixed(2)}, ${chosen.y.toFixed(2)}`,
    "95% within": `${chosen.major.toFixed(2)} m`,
    "Speed": `${chosen.speed.toFixed(1)} m/s`,
    ...(chosen.room ? { [`Room (${Math.round(100 * chosen.roomProbability)}%)`]: chosen.room } : {}),
    "Heard": ago(now - chosen.heard),
  };
  setText(card.querySelector("h3"), chosen.name);
  const lines = Object.entries(facts).flatMap(([term, text]) => [made("dt", {}, term), made("dd", {}, text)]);
  card.querySelector("dl").replaceChildren(...lines);
}

// With no model, the node does not answer.
export function showLink(model) {
  const problems = model?.nodes.filter((node) => !node.ok) ?? [{ name: "kviff_web", text: "does not answer; this picture is old" }];
  const [text, level] = !model ? ["offline", "bad"] : problems.length ? ["warning", "warn"] : ["live", "ok"];
  setText(element("link"), text);
  element("link").className = `pill ${level}`;
  const lines = problems.map(({ name, text }) => made("li", {}, made("b", {}, `${name} `), text));
  if (element("problems").textContent !== lines.map((line) => line.textContent).join("")) {
    element("problems").replaceChildren(...lines);
  }
}
