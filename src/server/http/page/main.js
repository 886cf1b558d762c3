// Polls the server, and draws everything but the filters' cards.

import { card } from "./card.js";
import { problemList } from "./problems.js";
import { TREND_POINTS, bar, bytes, clock, count, counted, duration, element, exact, muted, note, opened, patch, percent, trend } from "./show.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 8000;
/** A server with many filters may take seconds over its figures, but answers a probe at once. */
const PROBE_AFTER_MS = 400;
const PROBE_TIMEOUT_MS = 1000;
/** Figures that are this late count as missing, even from a server that answers probes. */
const LATE_MS = 4000;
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
/** The last answer, and the search that it was for. */
let shown;
/** How many of the matching filters come before the page that is wanted. */
let offset = 0;

function setState(tone, text, notice) {
  byId("state").className = `badge ${tone}`;
  byId("state").textContent = text;
  document.title = document.hidden ? "bloomgate" : `${text} · bloomgate`;
  document.body.classList.toggle("stale", Boolean(notice));
  patch(byId("notices"), notice ? [notice] : []);
}

/** The badge is green only while nothing at all is wrong. */
function drawState({ server, problems }) {
  const total = problems.reduce((sum, { count }) => sum + count, 0);
  if (server.not_ready) setState("critical", "Not ready");
  else if (server.log_failing) setState("critical", "Refusing inserts");
  else if (total > 0) setState(problems[0].worst[0].severity, counted(total, "problem"));
  else setState("good", "Serving");
  byId("about").textContent = `version ${server.version} · ${server.kernel} · up ${duration(server.uptime)}`;
}

function drawDisconnected() {
  const age = shown ? `These figures are from ${clock(shown.status.server.time, shown.status.server.time)}. ` : "";
  setState("critical", "Disconnected", note("critical", "The server does not answer.", `${age}The page keeps trying.`));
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

/** A server that listens on every interface is reached by the name that this page came from. */
function createCommand({ address, tls }) {
  const server = address.replace(/^(0\.0\.0\.0|\[::\])(?=:)/, location.hostname);
  // A shell would take an IPv6 address's brackets for a pattern.
  const quoted = server.startsWith("[") ? `'${server}'` : server;
  return `bloomgate create seen --capacity 1M --server ${quoted}${tls ? " --tls" : ""}`;
}

function drawFilters({ server, filters, matching }, search) {
  meters = new Map(filters.map(({ name, checked, maybes, inserted }) =>
    [name, (meters.get(name) ?? new Meter()).add({ checked, maybes, inserted }, server.uptime)]));
  const cards = filters.map((filter) => card(filter, meters.get(filter.name).rates, server));
  const empty = (...text) => cards.push(element("p", { class: "empty" }, text));
  if (server.filters === 0) empty("No filters yet. Make one with", element("code", {}, createCommand(server)));
  else if (matching === 0) empty(`No filter’s name contains “${search}”.`);
  patch(byId("filters"), cards);
  byId("legend").hidden = filters.length === 0;
  byId("count").textContent = [
    `${exact(server.filters)} in all`,
    server.troubled > 0 && `${exact(server.troubled)} in trouble`,
    matching > filters.length && "the most harmful first, then the largest",
  ].filter(Boolean).join(" · ");
}

function drawPager({ filters, matching, offset: first, page_size: size }) {
  const end = first + filters.length;
  const button = (label, to, isEnabled) =>
    element("button", { "data-offset": to, ...(isEnabled ? {} : { disabled: "" }) }, label);
  for (const pager of document.querySelectorAll(".pager")) {
    patch(pager, matching <= filters.length ? [] : [
      button("Previous", Math.max(0, first - size), first > 0),
      muted(`${exact(first + 1)} to ${exact(end)} of ${exact(matching)}`),
      button("Next", end, end < matching),
    ]);
  }
}

/** Draws all that has a button in it. */
function drawLists() {
  const { status, search } = shown;
  patch(byId("problems"), problemList(status.problems, status.server.time));
  drawFilters(status, search);
  drawPager(status);
}

const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** What `read` makes of the response, or null if none comes in time. */
async function get(address, timeout, read) {
  try {
    const response = await fetch(address, { signal: AbortSignal.timeout(timeout) });
    return response.ok ? await read(response) : null;
  } catch {
    return null;
  }
}

/** Says at once if the server is frozen, but goes on waiting for its answer. */
async function fetchStatus(search) {
  const [address, asked] = [`status.json?search=${encodeURIComponent(search)}&offset=${offset}`, performance.now()];
  let isWaiting = true;
  const answer = get(address, TIMEOUT_MS, (response) => response.json()).finally(() => (isWaiting = false));
  while (isWaiting) {
    await Promise.race([answer, sleep(PROBE_AFTER_MS)]);
    if (!isWaiting) break;
    const isAlive = await Promise.race([answer, get("healthz", PROBE_TIMEOUT_MS, (response) => response.text())]);
    if (isWaiting && (!isAlive || performance.now() - asked > LATE_MS)) drawDisconnected();
  }
  return answer;
}

async function refresh() {
  const search = byId("search").value.trim();
  const status = await fetchStatus(search);
  if (!status) return drawDisconnected();
  shown = { status, search };
  // A server that is recovering has filters, but cannot list them yet.
  main.hidden = status.server.budget_bytes === null;
  drawState(status);
  drawTiles(status.server);
  drawLists();
}

let wake = () => {};

function showFilters(from) {
  offset = from;
  wake();
}

document.addEventListener("click", ({ target }) => {
  const { toggle, find, offset: to } = target.dataset ?? {};
  if (toggle) {
    if (!opened.delete(toggle)) opened.add(toggle);
    drawLists();
  } else if (find || to) {
    if (find) byId("search").value = find;
    showFilters(Number(to ?? 0));
    document.querySelector(".heading").scrollIntoView();
  }
});
byId("search").addEventListener("input", () => showFilters(0));
document.addEventListener("visibilitychange", () => {
  // A hidden tab asks for nothing, so its title must not go on saying that all is well.
  if (document.hidden) document.title = "bloomgate";
  wake();
});

// One request at a time, and none from a hidden tab. Typing or a click cuts the wait short.
for (;;) {
  const woken = new Promise((resolve) => (wake = resolve));
  if (!document.hidden) await refresh();
  await Promise.race([woken, sleep(INTERVAL_MS)]);
}
