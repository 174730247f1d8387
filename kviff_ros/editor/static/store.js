// The site as the page holds it. Every edit is sent at once, and the files are the only memory.
import { loadImages } from "./ground.js";

const POLL = 1000; // ms
const token = new URLSearchParams(location.search).get("token");
let queue = Promise.resolve(), waiting = 0, generation = 0, version = null, clockOffset = 0;

export const store = {
  site: { floors: [{ name: "" }], sensors: [], rooms: [], stops: [] },
  about: { notes: [], missing: [], command: "" }, // what the server says of the files
  state: { receivers: [], tags: [] }, // what changes by itself
  error: "",
  offline: "",
  onChange: () => {},
  get saving() { return waiting > 0; },
};

// Stops are timed by the server's clock, which stamps the readings too. A phone's may differ.
export const now = () => performance.now() / 1000 + clockOffset;

export async function ask(address, body) {
  const answer = await fetch(address, { method: body === undefined ? "GET" : "POST", body, headers: { "X-Token": token } });
  if (!answer.ok) throw new Error(await answer.text());
  return answer;
}

const explained = (error) => (error instanceof TypeError ? "kviff setup does not answer, so nothing is saved." : error.message);

async function load() {
  const began = generation, { site, ...about } = await (await ask("site.json")).json();
  if (site) await loadImages(site.floors, ask);
  if (began !== generation) return;
  Object.assign(store, { site: site ?? store.site, about });
  version = about.version;
  store.onChange(true);
}

// Requests go one after another. After one that is refused, the page shows the files as they are.
export function act(request) {
  store.error = "";
  waiting++;
  generation++;
  queue = queue.then(request).catch((error) => {
    store.error ||= explained(error);
    version = null;
  }).finally(() => {
    waiting--;
    store.onChange(false);
    if (!waiting && version === null) load().catch(() => {});
  });
  store.onChange(false);
  return queue;
}

export function edit(change) {
  change(store.site);
  const site = structuredClone(store.site);
  act(async () => {
    store.about = await (await ask("site", JSON.stringify({ version, site }))).json();
    version = store.about.version;
  });
  store.onChange(true);
}

export const travel = (direction) => act(async () => { await ask(direction, ""); version = null; });

export async function poll() {
  try {
    const began = generation;
    store.state = await (await ask("state.json")).json();
    clockOffset = store.state.now - performance.now() / 1000;
    if (!waiting && began === generation && store.state.version !== version) await load();
    store.offline = "";
  } catch (error) {
    store.offline = explained(error);
  }
  store.onChange(false);
  setTimeout(() => requestAnimationFrame(poll), POLL);
}
