// Polls the server, and draws everything but the filters' cards.

import { card } from "./card.js";
import { TREND_POINTS, bar, bytes, count, counted, duration, element, exact, muted, note, patch, percent, trend } from "./show.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 8000;
/** Readings further apart than this, as after a time in a hidden tab, give no rate. */
const GAP_SECONDS = 15;

const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");

/** Rates a second, from readings of counters. */
class Meter {
  rates = [];

  add(counters, uptime) {
    const [before, seconds] = [this.counters, uptime - this.uptime];
    if (seconds === 0) return this;
    Object.assign(this, { counters, uptime });
    // Counters start again with the server, and with a filter of the same name.
    if (seconds > 0 && seconds < GAP_SECONDS && Object.keys(counters).every((name) => counters[name] >= before[name])) {
      const rates = Object.entries(counters).map(([name, value]) => [name, (value - before[name]) / seconds]);
      this.rates = [...this.rates, Object.fromEntries(rates)].slice(-TREND_POINTS);
    } else {
      this.rates = [];
    }
    return this;
  }
}

const [traffic, lookups] = [new Meter(), new Meter()];
let meters = new Map();
let lastSeen;

function setState(tone, text, notices) {
  byId("state").className = `badge ${tone}`;
  byId("state").textContent = text;
  document.title = `${text} · bloomgate`;
  patch(byId("notices"), notices.filter(Boolean));
}

function drawState(server) {
  const notices = [
    server.not_ready && note("warning", "Calls are refused:", `${server.not_ready}.`),
    server.log_failing && note("critical", "The log cannot be written,", "so inserts are refused. Check the data folder’s disk."),
    server.false_absents > 0 && note("critical", `${counted(server.false_absents, "false “absent”")} reported since the start.`, "The server’s log names the filters."),
  ];
  if (server.not_ready) setState("warning", "Not ready", notices);
  else if (server.log_failing) setState("critical", "Refusing inserts", notices);
  else setState("good", "Serving", notices);
  byId("about").textContent = `version ${server.version} · ${server.kernel} · up ${duration(server.uptime)}`;
}

/** The bound of the first bucket that holds this share of the lookups. */
function quantile(within, bounds, share) {
  const total = within?.[bounds.length];
  if (!total) return "–";
  const micros = bounds.find((_, index) => within[index] >= share * total);
  if (!micros) return `> ${bounds.at(-1) / 1000} ms`;
  return micros < 1000 ? `≤ ${micros} µs` : `≤ ${micros / 1000} ms`;
}

function drawTiles(server) {
  const { checked, maybes, inserted, errors, uptime, lookup_bounds_micros: bounds } = server;
  const { rates } = traffic.add({ checked, maybes, inserted, errors }, uptime);
  const [latest, within] = [rates.at(-1) ?? {}, lookups.add(server.lookups_within, uptime).rates];
  const tile = (title, value, detail, picture) =>
    element("div", { class: "tile" }, element("h4", {}, title), element("b", {}, value), muted(detail), picture);
  const counter = (title, name, detail) => tile(title, count(latest[name]), detail, trend(rates.map((rate) => rate[name])));
  const used = server.reserved_bytes / server.budget_bytes || 0;
  const spared = latest.checked ? `${percent(1 - latest.maybes / latest.checked)} “absent”` : `${count(checked)} in all`;
  const calls = within.map((reading) => reading[bounds.length]);
  patch(byId("tiles"), [
    counter("Keys checked/s", "checked", spared),
    counter("Keys inserted/s", "inserted", `${count(inserted)} in all`),
    tile("Lookup p99", quantile(within.at(-1), bounds, 0.99), `${count(calls.at(-1))} lookups/s`, trend(calls)),
    counter("Failed calls/s", "errors", `${count(errors)} in all`),
    tile(
      "Memory reserved",
      bytes(server.reserved_bytes ?? 0),
      `${percent(used)} of ${bytes(server.budget_bytes ?? 0)}`,
      element("svg", { height: 8, "aria-hidden": true }, bar("track", 1, 8), bar(used > 0.9 ? "over" : "fill", used, 8)),
    ),
  ]);
}

function drawFilters({ server, filters, matching }, search) {
  meters = new Map(filters.map(({ name, checked, maybes, inserted }) =>
    [name, (meters.get(name) ?? new Meter()).add({ checked, maybes, inserted }, server.uptime)]));
  const cards = filters.map((filter) => card(filter, meters.get(filter.name).rates, server.time));
  const empty = (...text) => cards.push(element("p", { class: "empty" }, text));
  if (server.filters === 0) empty("No filters yet. Make one with", element("code", {}, "bloomgate create seen --capacity 1M"));
  else if (matching === 0) empty(`No filter’s name contains “${search}”.`);
  else if (matching > filters.length) empty(`${exact(matching - filters.length)} more. Find them by name.`);
  patch(byId("filters"), cards);
  byId("count").textContent = [
    `${exact(server.filters)} in all`,
    server.troubled > 0 && `${exact(server.troubled)} in trouble`,
    matching > filters.length && `showing ${filters.length}: those in trouble, then the largest`,
  ].filter(Boolean).join(" · ");
}

async function fetchStatus(search) {
  try {
    const address = `status.json?search=${encodeURIComponent(search)}`;
    const response = await fetch(address, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const search = byId("search").value.trim();
  const status = await fetchStatus(search);
  main.classList.toggle("stale", !status);
  if (!status) {
    const age = lastSeen ? `These figures are from ${lastSeen.toLocaleTimeString()}. ` : "";
    setState("critical", "Disconnected", [note("critical", "The server does not answer.", `${age}The page keeps trying.`)]);
    return;
  }
  lastSeen = new Date();
  // A server that is recovering has filters, but cannot list them yet.
  main.hidden = status.server.budget_bytes === null;
  drawState(status.server);
  drawTiles(status.server);
  drawFilters(status, search);
}

// One request at a time, and none from a hidden tab. Typing cuts the wait short.
let wake = () => {};
byId("search").addEventListener("input", () => wake());
document.addEventListener("visibilitychange", () => wake());
for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  if (!document.hidden) await refresh();
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, INTERVAL_MS))]);
}
