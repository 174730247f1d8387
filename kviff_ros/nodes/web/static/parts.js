// The lists and small parts of both pages. Names come from whoever can transmit, so they are only ever set as text.
const REORDERING = /[\u202a-\u202e\u2066-\u2069]/g; // With these, one name could pass for another.
const TAIL = 10; // characters at the end of a name that stay when it is cut
const lists = new Map();

export const element = (id) => document.getElementById(id);
export const collator = new Intl.Collator(undefined, { numeric: true });
export const plain = (name) => name.replace(REORDERING, "\ufffd");

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function made(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function showLines(id, lines) {
  if (element(id).textContent !== lines.map((line) => line.textContent).join("")) element(id).replaceChildren(...lines);
}

// Long names often differ only at their ends, so the middle goes.
export function shortened(name, longest = 26) {
  const characters = [...name], half = Math.floor(longest / 2);
  return characters.length > longest ? `${characters.slice(0, half - 1).join("")}…${characters.slice(-half).join("")}` : name;
}

// The same for a box, whose width only the browser knows.
function setName(node, name) {
  const characters = [...plain(name)], tail = characters.splice(-TAIL);
  node.replaceChildren(made("span", {}, characters.join("")), made("span", {}, tail.join("")));
}

// Keeps a row for each item, and touches only what has changed, so that the focus and the scroll position stay.
// A list is one Tab stop, within which the arrow keys move.
export function showRows(id, items, describe, onClick) {
  const list = element(id), focused = document.activeElement, wanted = new Set(items.map((item) => item.id));
  if (!lists.has(id)) lists.set(id, newList(list));
  const rows = lists.get(id), hadFocus = list.contains(focused);
  for (const [key, row] of rows) if (!wanted.has(key) && rows.delete(key)) row.line.remove();
  let next = list.firstChild;
  for (const item of items) {
    if (!rows.has(item.id)) rows.set(item.id, newRow());
    const row = rows.get(item.id), look = describe(item), key = JSON.stringify(look);
    row.button.onclick = () => onClick(item);
    if (row.line === next) next = next.nextSibling;
    else list.insertBefore(row.line, next);
    if (row.key === key) continue;
    row.key = key;
    setName(row.name, look.name);
    setName(row.note, look.note);
    row.button.title = plain(look.name);
    row.button.setAttribute("aria-label", `${plain(look.name)}, ${plain(look.note)}`);
    row.note.className = `note ${look.warning ?? ""}`;
    row.mark.className = `mark ${look.health ?? ""}`;
    row.mark.style.color = look.colour ?? "";
    if ("chosen" in look) row.button.setAttribute("aria-pressed", look.chosen);
  }
  const stop = list.contains(focused) ? focused : list.querySelector("[aria-pressed='true']") ?? list.querySelector("button");
  setTabStop(list, stop);
  if (hadFocus && document.activeElement !== focused) stop?.focus({ preventScroll: true }); // Moving a row drops the focus.
}

function setTabStop(list, stop) {
  if (stop?.tabIndex === 0) return;
  for (const button of list.querySelectorAll("[tabindex='0']")) button.tabIndex = -1;
  if (stop) stop.tabIndex = 0;
}

function newList(list) {
  list.addEventListener("focusin", ({ target }) => setTabStop(list, target));
  list.addEventListener("keydown", (event) => {
    const line = event.target.parentNode;
    const moves = { ArrowDown: line.nextSibling, ArrowUp: line.previousSibling, Home: list.firstChild, End: list.lastChild };
    if (event.key in moves) event.preventDefault();
    moves[event.key]?.firstChild.focus();
  });
  return new Map();
}

function newRow() {
  const [mark, name, note] = ["mark", "name", "note"].map((className) => made("span", { className }));
  const button = made("button", { type: "button", tabIndex: -1 }, mark, name, note);
  return { mark, name, note, button, line: made("li", {}, button) };
}

// The highest floor is on top, as in a lift.
export function showFloors(floors, shown, choose, note = () => "") {
  element("floors").hidden = floors.length < 2;
  const items = floors.map((floor) => ({ id: floor.name, floor })).reverse();
  showRows("floors", items, ({ floor }) => ({ name: floor.name, note: note(floor), chosen: floor === shown }), ({ floor }) => choose(floor));
}
