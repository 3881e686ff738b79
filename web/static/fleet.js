// The page of a fleet.

import { countStates, drawDevices } from "./devices.js";
import { byId, setAttribute, setBar, setRows, setSign, setText, setTexts, setVerdict } from "./dom.js";
import { follow } from "./live.js";
import { alphabetically, count, percent, sentence, size, some } from "./words.js";

const MOST_TROUBLES = 5;
const MOST_NAMES = 5;
const MOST_SITES = 10;
const TONES = { running: "busy", halted: "bad", done: "good", replaced: "idle" };

const isTroubled = (device) => device.state === "failed" || device.state === "blocked";

function draw(status, devices) {
  const troubled = [...devices].filter(([, device]) => isTroubled(device));
  const offline = devices.size - status.online;
  const [latest] = status.releases;
  setVerdict(...verdict(status, troubled.length, offline));
  setTexts({
    title: devices.size ? `Fleet of ${some(devices.size, "device")}` : "Fleet",
    release: status.release ?? "none",
    label: latest?.label ?? "",
    updated: `${count(status.updated)} of ${count(status.online)}`,
    online: `${count(status.online)} of ${count(devices.size)}`,
    offline: offline ? `${count(offline)} offline` : "",
    troubled: count(troubled.length),
    states: describeStates(devices, status.updated),
  });
  drawTroubles(troubled);
  drawRollout(status);
  drawReleases(status.releases);
  drawDevices(devices);
  drawSites(status.sites);
}

/** The worst news first. A note may go on with a command's output, which is shown further down. */
function verdict(status, troubled, offline) {
  const note = sentence(status.note.split("\n")[0].replace(/:$/, ""));
  const release = `Release ${status.release}`;
  const are = (number) => `${some(number, "device")} ${number === 1 ? "is" : "are"}`;
  if (status.problem) return ["bad", "The hub cannot work", note];
  if (status.rollout === "halted") return ["bad", `${release} is halted`, note];
  if (troubled) return ["bad", `${some(troubled, "device")} cannot run the latest release`, note];
  if (status.release === null) return ["idle", "Nothing has been published yet", note];
  if (status.rollout === "running") {
    return ["busy", `${release} is rolling out, at stage ${status.stage} of ${status.stages.length}`, note];
  }
  const passed = note || `${release} has passed every stage.`;
  if (status.updated < status.online) return ["busy", `${are(status.online - status.updated)} catching up`, passed];
  if (offline) return ["warn", `${are(offline)} offline`, passed];
  if (!status.online) return ["idle", "No device has joined yet", passed];
  return ["good", "All is well", note || `Every device runs release ${status.release}.`];
}

function describeStates(devices, updated) {
  const counts = countStates(devices).flatMap(([state, number]) =>
    state === "running"
      ? [["on another release", number - updated], ["running this one", updated]]
      : [[state, number]],
  );
  const words = counts.filter(([, number]) => number).map(([what, number]) => `${count(number)} ${what}`);
  return `Devices: ${words.join(", ") || "none"}.`;
}

/** Devices with the same trouble are listed together. */
function drawTroubles(troubled) {
  const groups = new Map();
  for (const [name, { online, detail, ...device }] of troubled.sort(([a], [b]) => alphabetically(a, b))) {
    const state = online ? device.state : `${device.state}, and now offline`;
    const key = `${state} ${detail}`;
    if (!groups.has(key)) groups.set(key, { state, detail, names: [] });
    groups.get(key).names.push(name);
  }
  const more = groups.size - MOST_TROUBLES;
  byId("trouble").hidden = !groups.size;
  setRows(byId("troubles"), "trouble-row", [...groups].slice(0, MOST_TROUBLES), (row, _, group) => {
    const { names, state, detail } = group;
    const others = names.length > MOST_NAMES ? ` and ${count(names.length - MOST_NAMES)} more` : "";
    setText(row.querySelector("p"), `${names.slice(0, MOST_NAMES).join(", ")}${others}: ${state}`);
    setText(row.querySelector("pre"), detail);
    row.querySelector("pre").hidden = !detail;
  });
  setText(byId("more-troubles"), more > 0 ? `The table of devices has ${count(more)} more.` : "");
}

function drawRollout({ release, rollout, stage, stages, updated, online }) {
  byId("rollout").hidden = release === null;
  setBar(byId("progress"), updated / online);
  setRows(byId("stages"), "stage-row", [...stages.entries()], (row, place, reach) => {
    const isPassed = rollout === "done" || place + 1 < stage;
    const isCurrent = !isPassed && place + 1 === stage;
    const state = isPassed ? "passed" : isCurrent ? rollout : "to come";
    const who = reach.endsWith("%") ? reach : some(Number(reach), "device");
    setSign(row, isPassed ? "good" : isCurrent ? TONES[rollout] : "idle", `Stage ${place + 1}, ${who}: ${state}`);
    setAttribute(row, "aria-current", isCurrent ? "step" : null);
  });
}

function drawReleases(releases) {
  byId("costs").hidden = !releases.length;
  const entries = releases.map((release) => [release.number, release]);
  setRows(byId("releases").tBodies[0], "release-row", entries, (row, number, release) => {
    const saved = 1 - release.sent_bytes / release.copies_bytes;
    setText(row.querySelector("bdi"), release.label ? `${number} · ${release.label}` : number);
    setSign(row.cells[1], TONES[release.rollout], release.rollout);
    fillNumbers(row, [
      size(release.sent_bytes),
      release.devices ? (saved > 0 ? percent(saved) : "none") : "–",
      size(release.copies_bytes),
      size(release.size),
      count(release.devices),
      count(release.patched),
      size(release.delivered_bytes),
    ]);
  });
}

function drawSites(sites) {
  const entries = Object.entries(sites).sort(([, a], [, b]) => b.crossed_bytes - a.crossed_bytes);
  const more = entries.length - MOST_SITES;
  byId("site-costs").hidden = !entries.length;
  setRows(byId("sites").tBodies[0], "site-row", entries.slice(0, MOST_SITES), (row, name, site) => {
    const unshared = `${count(site.unshared)}, which cost ${size(site.unshared_bytes)} more`;
    setText(row.querySelector("bdi"), name);
    fillNumbers(row, [count(site.devices), size(site.crossed_bytes), site.unshared ? unshared : "–"]);
  });
  setText(byId("more-sites"), more > 0 ? `These cost the most. status.json has ${count(more)} more.` : "");
}

function fillNumbers(row, texts) {
  row.querySelectorAll(".number").forEach((cell, place) => setText(cell, texts[place]));
}

follow({ rows: "devices", draw, mayPause: true });
