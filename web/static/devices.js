// The table of a fleet's devices: filtered, sorted, and shown a page at a time.
// The reader's choices are kept in the address's fragment, so they outlast a reload.

import { byId, setAttribute, setRows, setSign, setText } from "./dom.js";
import { alphabetically, count, duration, some } from "./words.js";

const PAGE_ROWS = 50;
// In the order in which they need attention.
const TONES = {
  failed: "bad",
  blocked: "bad",
  offline: "warn",
  checking: "busy",
  activating: "busy",
  fetching: "busy",
  ready: "idle",
  empty: "idle",
  running: "good",
};
const STATES = Object.keys(TONES);
const ANY = ""; // Other choices start with "=", since a site may have any name or none.

const stateOf = (device) => (device.online ? device.state : "offline");
const silenceOf = (device, now) => device.heard_seconds_ago + (now - device.at) / 1000;
const ORDERS = {
  name: () => 0,
  state: (a, b) => STATES.indexOf(stateOf(a)) - STATES.indexOf(stateOf(b)),
  release: (a, b) => a.release - b.release,
  site: (a, b) => alphabetically(a.site, b.site),
  heard: (a, b) => silenceOf(a, 0) - silenceOf(b, 0),
};

const choices = { name: "", state: ANY, site: ANY, sort: "state", reverse: "" };
let devices = new Map();
let page = 0;

export function drawDevices(latest = devices) {
  devices = latest;
  drawChoices("state", countStates(devices));
  drawChoices("site", tally(devices, (device) => device.site, alphabetically));
  const matching = [...devices].filter(matches).sort(inOrder);
  const pages = Math.ceil(matching.length / PAGE_ROWS);
  page = Math.max(Math.min(page, pages - 1), 0);
  const shown = matching.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS);
  setRows(byId("devices").tBodies[0], "device-row", shown, drawDevice);
  for (const button of byId("devices").tHead.querySelectorAll("button")) {
    const direction = choices.reverse ? "descending" : "ascending";
    setAttribute(button.parentElement, "aria-sort", button.value === choices.sort ? direction : null);
  }
  byId("previous").hidden = byId("next").hidden = pages < 2;
  setAttribute(byId("previous"), "aria-disabled", page === 0);
  setAttribute(byId("next"), "aria-disabled", page >= pages - 1);
  setText(byId("shown"), describe(shown.length, matching.length));
}

export function countStates(among) {
  return tally(among, stateOf, (a, b) => STATES.indexOf(a) - STATES.indexOf(b));
}

/** Each value that a device has, with how many have it. */
function tally(among, valueOf, order) {
  const counts = new Map();
  for (const value of [...among.values()].map(valueOf)) counts.set(value, (counts.get(value) ?? 0) + 1);
  return [...counts].sort(([a], [b]) => order(a, b));
}

function matches([name, device]) {
  return (
    name.toLowerCase().includes(choices.name.trim().toLowerCase()) &&
    [ANY, `=${stateOf(device)}`].includes(choices.state) &&
    [ANY, `=${device.site}`].includes(choices.site)
  );
}

function inOrder([nameOfA, a], [nameOfB, b]) {
  return (ORDERS[choices.sort](a, b) || alphabetically(nameOfA, nameOfB)) * (choices.reverse ? -1 : 1);
}

function describe(shown, matching) {
  if (!devices.size) return "No device has joined yet. Run swapmeet fleet follow on each.";
  if (!matching) return "No device matches.";
  const all = matching < devices.size ? some(matching, "matching device") : some(matching, "device");
  const first = page * PAGE_ROWS;
  return shown < matching ? `${count(first + 1)} to ${count(first + shown)} of ${all}` : all;
}

function drawDevice(row, name, device) {
  const state = stateOf(device);
  const isSettled = device.online || device.state === "running";
  setText(row.querySelector(".name"), name);
  setSign(row.querySelector(".sign"), TONES[state], isSettled ? state : `offline (${device.state})`);
  row.querySelector("details").hidden = !device.detail;
  setText(row.querySelector("pre"), device.detail);
  setText(row.querySelector(".release"), device.release ?? "–");
  setText(row.querySelector(".site"), device.site || "–");
  setText(row.querySelector(".heard"), `${duration(silenceOf(device, performance.now()))} ago`);
}

/** A list that changed while it is open would move under the reader's finger. */
function drawChoices(id, counts) {
  const select = byId(id);
  if (select === document.activeElement && select.value === choices[id] && isOpen(select)) return;
  const chosen = choices[id].slice(1);
  if (choices[id] !== ANY && !counts.some(([value]) => value === chosen)) counts.push([chosen, 0]);
  const entries = counts.map(([value, number]) => [`=${value}`, `${value || "no site"} (${count(number)})`]);
  setRows(select, "choice", [[ANY, "any"], ...entries], (option, value, text) => {
    setAttribute(option, "value", value);
    setText(option, text);
  });
  if (select.value !== choices[id]) select.value = choices[id];
}

function isOpen(select) {
  return !CSS.supports("selector(:open)") || select.matches(":open");
}

function choose(changes) {
  Object.assign(choices, changes);
  const chosen = Object.entries(choices).filter(([, value]) => value);
  history.replaceState(null, "", `#${new URLSearchParams(chosen)}`);
  page = 0;
  drawDevices();
}

function turn(step) {
  page += step;
  drawDevices();
}

for (const [key, value] of new URLSearchParams(location.hash.slice(1))) {
  if (Object.hasOwn(choices, key) && (key !== "sort" || Object.hasOwn(ORDERS, value))) choices[key] = value;
}
byId("name").value = choices.name;
byId("filters").addEventListener("input", ({ target }) => choose({ [target.id]: target.value }));
byId("devices").tHead.addEventListener("click", ({ target: { value: sort } }) => {
  if (sort) choose({ sort, reverse: sort === choices.sort && !choices.reverse ? "1" : "" });
});
byId("previous").addEventListener("click", () => turn(-1));
byId("next").addEventListener("click", () => turn(1));
