// The second step: where the receivers are.
import { coordinates, map } from "./board.js";
import { collator, element, made, plain, setText, showRows } from "./parts.js";
import { choose, fill, onFloor, refuse, rounded, stage, unused, use } from "./stage.js";
import { edit, store } from "./store.js";

const DRAG = 8; // pixels after which a press on a heard receiver is a drag
const chosen = () => store.site.sensors.find((sensor) => sensor === stage.chosen);

function add(id, x, y) {
  const z = onFloor(store.site.sensors).at(-1)?.z ?? 0;
  stage.tool = null;
  edit(({ sensors }) => sensors.push(stage.chosen = { id, x: rounded(x), y: rounded(y), z, floor: stage.floor.name, room: "" }));
}

function remove(sensor) {
  edit(({ sensors }) => sensors.splice(sensors.indexOf(sensor), 1));
}

// A room that the file gave a receiver is no longer known once it has moved. The outlines then tell.
function move(sensor, changes) {
  stage.chosen = sensor;
  edit(() => Object.assign(sensor, changes, { room: "" }));
}

function carry(start, id) {
  const carried = made("div", { id: "carried", className: "handle sensor" }, made("span", {}, plain(id))), ended = new AbortController();
  const listen = (kind, listener) => document.addEventListener(kind, listener, { signal: ended.signal });
  const end = () => { ended.abort(); carried.remove(); };
  listen("pointermove", ({ clientX, clientY }) => {
    if (Math.hypot(clientX - start.clientX, clientY - start.clientY) > DRAG) document.body.append(carried);
    Object.assign(carried.style, { left: `${clientX}px`, top: `${clientY}px` });
  });
  listen("pointercancel", end);
  listen("pointerup", (event) => {
    end();
    const { lng, lat } = map.mouseEventToLatLng(event);
    if (document.elementFromPoint(event.clientX, event.clientY)?.closest("#map")) add(id, lng, lat);
  });
}

element("heard").onpointerdown = (event) => {
  const row = [...element("heard").children].indexOf(event.target.closest("li"));
  if (row >= 0) carry(event, unplaced()[row].id);
};
element("sensor-add").onclick = () => use({
  prompt: "Click where the receiver is.",
  place(x, y) {
    add(unused("receiver_", store.site.sensors.map(({ id }) => id)), x, y);
    element("sensor-form").querySelector("input").select();
  },
});
element("sensor-remove").onclick = () => remove(chosen());
element("sensor-form").onchange = ({ target: field }) => {
  const value = field.type === "number" ? field.valueAsNumber : field.value.trim(), sensor = chosen();
  if (!sensor) return;
  if (Number.isNaN(value)) return refuse("A position or a height must be a number.");
  if (field.name === "id" && (!value || store.site.sensors.some(({ id }) => id === value))) return refuse("Each receiver needs an id of its own.");
  if (field.name === "id" || field.name === "z") edit(() => { sensor[field.name] = value; });
  else move(sensor, { [field.name]: value });
  choose(sensor);
};

const unplaced = () => store.state.receivers.filter(({ id }) => !store.site.sensors.some((sensor) => sensor.id === id));

export const sensorHandles = (editable) => onFloor(store.site.sensors).map((sensor) => ({
  key: `sensor ${sensor.id}`, title: sensor.id, label: editable && sensor.id, x: sensor.x, y: sensor.y,
  kind: sensor === stage.chosen ? "sensor chosen" : "sensor",
  ...(editable && { pick: () => choose(sensor), drop: (x, y) => move(sensor, { x: rounded(x), y: rounded(y) }), remove: () => remove(sensor) }),
}));

export const receivers = {
  editsSensors: true,
  place: () => choose(null),
  show() {
    const floor = element("sensor-form").querySelector("select");
    floor.replaceChildren(...store.site.floors.map(({ name }) => made("option", { value: name }, name)));
    floor.parentNode.hidden = store.site.floors.length < 2;
    fill("sensor-form", chosen());
  },
  update() {
    const { broker, receivers: heard } = store.state, waiting = unplaced();
    const note = !broker ? "Start kviff setup with --mqtt BROKER, and the receivers that are heard are listed here."
      : waiting.length ? "These are heard. Drag each onto the plan, or choose it and then click its place."
        : heard.length ? "Every receiver that is heard has its place." : `Listening to ${broker}. A receiver appears here when it hears a tag.`;
    setText(element("heard-note"), note);
    showRows("heard", waiting, ({ id }) => ({ name: id, note: "not placed", health: "waiting" }), ({ id }) => {
      use({ prompt: `Click where ${plain(id)} is.`, place: (x, y) => add(id, x, y) });
    });
    const sensors = [...store.site.sensors].sort((a, b) => collator.compare(a.id, b.id));
    setText(element("sensor-count"), `${sensors.length}`);
    showRows("placed", sensors, (sensor) => {
      const unheard = broker && !heard.some(({ id }) => id === sensor.id);
      const note = unheard ? "not heard" : sensor.floor || coordinates(sensor.x, sensor.y);
      return { name: sensor.id, note, health: unheard ? "silent" : "ok", warning: unheard ? "warn" : "", chosen: sensor === stage.chosen };
    }, choose);
  },
};
