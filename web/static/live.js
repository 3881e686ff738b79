// Following the server's events: keeping a copy of the status, connecting again, and saying so.

import { byId, setSign } from "./dom.js";

const SILENCE_MS = 6000; // The server says something every two seconds.
const RETRY_MS = [200, 1000, 2000, 3000];
const REFUSALS = {
  401: "The token has changed; open the address that swapmeet printed.",
  503: "Too many pages are open; trying again.",
};

export function urlOf(route) {
  const token = new URLSearchParams(location.search).get("token");
  return token === null ? route : `${route}?${new URLSearchParams({ token })}`;
}

/**
 * Calls `view.draw(status, rows)` after each change. `rows` is a Map of the status's `view.rows`,
 * each with the time at which it came as `at`. `view.offer` is told of a report, or of none.
 * A browser has six connections to a server, so a view that `mayPause` gives its up while hidden.
 */
export function follow(view) {
  const name = document.title;
  let status, rows, source, timer, heardAt;
  let failures = 0;
  let hasEnded = false;
  let hasStopped = false;
  let isDrawDue = false;

  function take({ [view.rows]: changed = {}, ...rest }) {
    Object.assign(status, rest);
    for (const [key, row] of Object.entries(changed)) {
      if (row) rows.set(key, { ...row, at: performance.now() });
      else rows.delete(key);
    }
    if (!isDrawDue) requestAnimationFrame(draw);
    isDrawDue = true;
  }

  function draw() {
    isDrawDue = false;
    view.draw(status, rows);
    drawTitle();
    document.querySelector("main").hidden = false;
  }

  function tell(tone, text) {
    setSign(byId("link"), tone, text);
    document.body.classList.toggle("stale", tone === "warn");
    drawTitle();
  }

  /** A tab's title is all that shows of a page in the background. */
  function drawTitle() {
    const news = document.body.classList.contains("stale") ? "Stale" : byId("headline").textContent;
    document.title = news ? `${news} · ${name}` : name;
  }

  /** Nothing is stale about an exchange that is over, even if its last event was lost. */
  function tellStale(refusal) {
    const time = heardAt?.toLocaleTimeString();
    if (status && view.isOver?.(status)) {
      view.end();
      const next = refusal ? ", and another has its port; open the address that it printed" : "";
      if (refusal || !hasEnded) tell("idle", `The command ended at ${time}${next}`);
      hasEnded = true;
    } else {
      const why = refusal ?? `swapmeet ${hasStopped ? "has stopped" : "does not answer"}; trying again.`;
      tell("warn", `${time ? `Stale since ${time}.` : "Not connected."} ${why}`);
    }
  }

  function after(milliseconds, action) {
    clearTimeout(timer);
    timer = setTimeout(action, milliseconds);
  }

  function hang() {
    source?.close();
    clearTimeout(timer);
  }

  /** An EventSource gives up for good on a refusal, and never notices a silent peer. */
  function retry() {
    hang();
    after(RETRY_MS[Math.min(failures++, RETRY_MS.length - 1)], connect);
    if (failures > 1) explain();
  }

  async function explain() {
    if (!document.body.classList.contains("stale")) tellStale();
    const options = { method: "HEAD", signal: AbortSignal.timeout(RETRY_MS[1]) };
    const answer = await fetch(urlOf("events"), options).catch(() => ({}));
    if (failures) tellStale(REFUSALS[answer.status]);
  }

  function expectNews() {
    after(SILENCE_MS, () => {
      tellStale();
      retry();
    });
  }

  function on(event, handle) {
    source.addEventListener(event, ({ data }) => {
      [heardAt, failures, hasEnded, hasStopped] = [new Date(), 0, false, false];
      tell("good", "Live");
      expectNews();
      handle(JSON.parse(data));
    });
  }

  function connect() {
    hang();
    source = new EventSource(urlOf("events"));
    source.onerror = retry;
    expectNews();
    on("status", (whole) => {
      if (!(view.rows in whole)) return location.reload(); // Another command has the port now.
      [status, rows] = [{}, new Map()];
      view.offer?.(null);
      take(whole);
    });
    on("changes", take);
    on("report", (report) => view.offer?.(report));
    on("end", () => {
      hasStopped = true;
      tellStale();
    });
  }

  for (const link of document.querySelectorAll("[data-route]")) link.href = urlOf(link.dataset.route);
  document.addEventListener("visibilitychange", () => {
    if (!view.mayPause) return;
    if (!document.hidden) return connect();
    hang();
    tell("idle", "Connecting");
  });
  connect();
}
