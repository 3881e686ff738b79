// The page of an exchange.

import { byId, setAttribute, setBar, setRows, setSign, setText, setTexts, setVerdict } from "./dom.js";
import { follow, urlOf } from "./live.js";
import { alphabetically, count, duration, percent, sentence, size, some } from "./words.js";

const MANY_PEERS = 16;
const FULL = 9; // The digit of a stretch that is held whole.
const VERDICTS = {
  preparing: ["idle", "Preparing the content"],
  gathering: ["idle", "Gathering the peers"],
  running: ["busy", "Exchanging"],
  serving: ["good", "Open for more peers"],
  complete: ["good", "Every peer is complete"],
  incomplete: ["bad", "Not completed"],
};
const TONES = { exchanging: "busy", finishing: "busy", behind: "warn", complete: "good", absent: "bad" };

const isOver = (status) => status.state.endsWith("complete");
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

function draw(status, peers) {
  const title = status.blocks ? `Exchange of ${size(status.size)}` : "Exchange";
  const all = Math.max(peers.size, status.expected_peers);
  setText(byId("title"), all ? `${title} by ${some(all, "peer")}` : title);
  setVerdict(...VERDICTS[status.state], sentence(status.note) || remark(status, [...peers.values()]));
  drawFigures(status, [...peers.values()]);
  drawPackets(status);
  drawPeers(status, peers);
}

function remark({ state, sent_packets: sent, bound_packets: bound, unicast_packets: unicast }, peers) {
  const senders = peers.filter((peer) => peer.sent_packets).length;
  if (state === "running" && sent) return `So far, ${some(senders, "peer")} sent ${some(sent, "packet")}.`;
  if (state !== "complete") return "";
  if (!bound) return "No peer lacked anything.";
  const took = `It took ${some(sent, "packet")}, or ${(sent / bound).toFixed(3)} × the bound.`;
  return `${took} Sending to each peer in turn would have taken ${count(unicast)}.`;
}

function drawFigures(status, peers) {
  const lacking = sum(peers.map((peer) => status.blocks - peer.rank)) * status.block_size;
  const rate = status.bytes_per_second;
  const multicast = status.multicast_bytes ? `${size(status.multicast_bytes)} by multicast; ` : "";
  const complete = peers.filter((peer) => peer.state === "complete").length;
  const all = Math.max(peers.length, status.expected_peers);
  setTexts({
    complete: all ? `${count(complete)} of ${count(all)}` : "–",
    lacking: lacking ? `${size(lacking)} still lacking` : "",
    rate: `${size(rate)}/s`,
    "rate-note": isOver(status) ? "at all peers, on average" : "at all peers together",
    published: size(status.published_bytes),
    delivered: `${multicast}${size(status.delivered_bytes)} delivered`,
    seconds: status.seconds < 100 ? `${status.seconds.toFixed(1)} s` : duration(status.seconds),
    left: rate && lacking && !isOver(status) ? `about ${duration(Math.max(lacking / rate, 1))} left` : "",
  });
}

function drawPackets(status) {
  const bound = status.bound_packets;
  const entries = [
    ["sent", ["Sent", status.sent_packets]],
    ["bound", ["Bound", bound]],
    ["uncoded", ["Uncoded broadcast", status.uncoded_packets]],
    ["unicast", ["Unicast", status.unicast_packets]],
  ];
  const most = Math.max(...entries.map(([, [, packets]]) => packets));
  setRows(byId("packets").tBodies[0], "packets-row", entries, (row, id, [name, packets]) => {
    setAttribute(row, "id", id);
    setText(row.cells[0], name);
    setText(row.querySelector(".count"), packets === null ? "not known yet" : count(packets));
    setText(row.querySelector(".ratio"), bound ? `${(packets / bound).toFixed(2)} ×` : "");
    setBar(row.querySelector(".bar"), packets / most);
  });
}

function drawPeers(status, peers) {
  const entries = [...peers].sort(([a], [b]) => alphabetically(a, b));
  const all = [...peers.values()];
  const busiest = Math.max(...all.map((peer) => peer.sent_packets), (status.bound_packets ?? 0) / peers.size);
  // A capacity far beyond what anyone sends would leave no room for the bars.
  const limits = all.map((peer) => peer.capacity_packets).filter((limit) => limit <= 4 * busiest);
  const scale = Math.max(busiest, ...limits, 1);
  byId("peers").classList.toggle("many", peers.size > MANY_PEERS);
  setRows(byId("peers").tBodies[0], "peer-row", entries, (row, name, peer) => {
    const share = status.blocks ? peer.rank / status.blocks : Number(peer.state === "complete");
    setText(row.querySelector("bdi"), name);
    setSign(row.querySelector(".state"), TONES[peer.state] ?? "idle", peer.state);
    setText(row.querySelector(".rank"), percent(share));
    drawHolding(row.querySelector("svg"), peer, share);
    drawLoad(row, peer, scale);
  });
}

/** Where the coordinator knows only ranks, the strip is filled evenly. */
function drawHolding(svg, peer, share) {
  const heights = peer.held ? [...peer.held] : [FULL * share];
  setAttribute(svg, "viewBox", `0 0 ${heights.length} ${FULL}`);
  setAttribute(svg, "aria-label", `holds ${percent(share)}`);
  setAttribute(svg.querySelector(".gained"), "d", outline(heights));
  const began = [...peer.began_with].map((height, place) => Math.min(height, heights[place] ?? 0));
  setAttribute(svg.querySelector(".began"), "d", outline(peer.held ? began : []));
}

function outline(heights) {
  const steps = heights.map((height, place) => `V${FULL - height}H${place + 1}`);
  return `M0 ${FULL}${steps.join("")}V${FULL}Z`;
}

function drawLoad(row, { sent_packets: sent, capacity_packets: capacity, sending }, scale) {
  const tick = row.querySelector(".bar b");
  setBar(row.querySelector(".bar"), sent / scale);
  tick.hidden = capacity === null || capacity > scale;
  tick.style.left = `${(100 * capacity) / scale}%`;
  setText(row.querySelector(".sent"), count(sent) + (capacity === null ? "" : ` of ${count(capacity)}`));
  const isSpent = capacity !== null && sent >= capacity;
  setText(row.querySelector(".sending"), sending ? "▲ sending" : isSpent ? "at capacity" : "");
}

function offer(report) {
  const [saved, drawn] = [byId("report-json"), byId("report-drawn")];
  URL.revokeObjectURL(saved.href);
  byId("report").hidden = !report;
  document.querySelector("footer").hidden = false;
  if (!report) return;
  saved.href = URL.createObjectURL(new Blob([report.json], { type: "application/json" }));
  drawn.href = urlOf("report.html");
  drawn.hidden = !report.can_draw;
}

function end() {
  byId("report-drawn").hidden = document.querySelector("footer").hidden = true;
}

follow({ rows: "peers", draw, offer, isOver, end });
