// The live page's lists, its card and its badge.
import { collator, element, made, setText, showLines, showRows } from "./parts.js";

export const SILENT_AFTER = 30; // seconds without a reading, after which a target is drawn pale
const RECENT = 10; // seconds within which a target counts as heard now
const MOST_ROWS = 1000;
const HEALTH_ORDER = ["faulty", "silent", "relearnt", "waiting", "ok"];

const number = (value) => value.toLocaleString("en");
const percent = (share) => `${Math.round(100 * share)}%`;

function ago(seconds) {
  if (seconds < RECENT) return "now";
  if (seconds < 120) return `${Math.floor(seconds / 10) * 10} s ago`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min ago` : `${Math.floor(seconds / 3600)} h ago`;
}

export function showPanel(model, goTo) {
  const found = [...model.targets.values()].filter((target) => target.matches);
  const listed = found.sort((a, b) => collator.compare(a.name, b.name)).slice(0, MOST_ROWS);
  setText(element("count"), (listed.length < model.count ? `${number(listed.length)} of ` : "") + number(model.count));
  showRows("targets", listed, (target) => {
    const heard = ago(model.now - target.heard);
    const note = heard !== "now" ? heard : target.inside < 0.5 ? "outside" : target.room ?? target.floor ?? heard;
    return { name: target.name, note, colour: target.colour, chosen: target === model.chosen };
  }, goTo);

  const rank = (sensor) => HEALTH_ORDER.indexOf(sensor.health);
  const sensors = [...model.sensors].sort((a, b) => rank(a) - rank(b) || collator.compare(a.id, b.id));
  const well = sensors.filter((sensor) => sensor.health === "ok").length;
  setText(element("sensor-count"), model.offline ? "not known" : `${number(well)} of ${number(sensors.length)} well`);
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
    ...(chosen.room ? { [`Room (${percent(chosen.roomProbability)})`]: chosen.room } : {}),
    ...(chosen.floor ? { Floor: chosen.floor } : {}),
    ...(chosen.inside < 0.995 ? { "On the site": percent(chosen.inside) } : {}),
    "Heard": ago(now - chosen.heard),
  };
  setText(card.querySelector("h3"), chosen.name);
  const lines = Object.entries(facts).flatMap(([term, text]) => [made("dt", {}, term), made("dd", {}, text)]);
  card.querySelector("dl").replaceChildren(...lines);
}

export function showLink({ offline, quiet, nodes }) {
  const problems = offline ? [{ name: "kviff_web", lines: ["does not answer; this picture is old"] }] : nodes.filter((node) => !node.ok);
  const [text, level] = offline ? ["offline", "bad"] : problems.some((node) => !node.found) ? ["waiting", ""]
    : problems.length ? ["warning", "warn"] : quiet ? ["no readings", "warn"] : ["live", "ok"];
  setText(element("link"), text);
  element("link").className = `pill ${level}`;
  document.body.classList.toggle("old", offline);
  showLines("problems", problems.flatMap(({ name, lines }) => lines.map((line) => made("li", {}, made("b", {}, `${name} `), line))));
}
