// Values as people read them, and elements. Strings become text nodes here, and never markup.

const SVG = "http://www.w3.org/2000/svg";
const SHAPES = new Set(["svg", "rect", "line", "polyline", "polygon", "g", "title"]);
/** Readings in a trend, one a second. */
export const TREND_POINTS = 60;

export function element(tag, attributes, ...children) {
  const node = SHAPES.has(tag) ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter(Boolean));
  return node;
}

/** Gives `parent` these children, changing as little as it can, so that selections last. */
export function patch(parent, children) {
  children.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (old.isEqualNode(fresh)) return;
    else if (old.nodeType === Node.TEXT_NODE) old.textContent = fresh.textContent;
    else {
      for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      patch(old, [...fresh.childNodes]);
    }
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

export const muted = (text) => element("p", { class: "muted" }, text);

export const badge = (tone, text) => element("span", { class: `badge ${tone}` }, text);

/** The keys of the disclosures that are open. They stay so while the page is drawn again. */
export const opened = new Set();

/** A button that shows or hides what `content` makes. */
export function disclosure(key, label, content) {
  const isOpen = opened.has(key);
  const button = element("button", { class: "link", "data-toggle": key, "aria-expanded": isOpen }, label);
  return element("div", { class: "disclosure" }, button, isOpen && content());
}

export const note = (tone, lead, text) =>
  element("p", { class: `note ${tone}` }, element("b", {}, `${lead} `), text);

/** A share of a picture's width. */
export const across = (share) => `${100 * Math.min(share, 1)}%`;

export const bar = (kind, share, height) =>
  element("rect", { class: kind, width: across(share), height, rx: 3 });

/** A line through the last minute's values, the newest on the right. */
export function trend(values, height = 26) {
  const [last, most] = [TREND_POINTS - 1, Math.max(...values) || 1];
  const first = TREND_POINTS - values.length;
  const points = values.map((value, index) => `${first + index},${1 - value / most}`).join(" ");
  return element(
    "svg",
    { height, viewBox: `0 0 ${last} 1`, preserveAspectRatio: "none", "aria-hidden": true },
    element("rect", { class: "track", y: 0.98, width: last, height: 0.04 }),
    element("polygon", { class: "area", points: `${first},1 ${points} ${last},1` }),
    element("polyline", { class: "trend", points }),
  );
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const rounded = (value) => Number(value.toPrecision(3));

export const count = (value) => (Number.isFinite(value) ? compact.format(value) : "–");
export const exact = (value) => value.toLocaleString("en");
export const counted = (value, noun) => `${exact(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (share) => (Number.isFinite(share) ? `${Math.round(100 * share)}%` : "–");

const percentage = (digits) => new Intl.NumberFormat("en", { style: "percent", maximumSignificantDigits: digits });
const [precise, rough] = [percentage(3), percentage(2)];

/** Always a percentage, so that any two rates can be compared at a glance. */
export const rate = (value) => (value < 1e-4 ? rough : precise).format(value);

export function bytes(value) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.max(0, Math.floor(Math.log2(value) / 10));
  return `${rounded(value / 1024 ** power)} ${units[power]}`;
}

/** The two largest units: `1d 6h`, `5m`. */
export function duration(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const amounts = [whole / 86400, (whole / 3600) % 24, (whole / 60) % 60, whole % 60].map(Math.floor);
  const parts = amounts.map((amount, index) => amount && amount + "dhms"[index]);
  const first = parts.findIndex(Boolean);
  return first < 0 ? "0s" : parts.slice(first, first + 2).filter(Boolean).join(" ");
}

/** `now` is the server's time: the viewer's clock may be wrong. */
export const ago = (time, now) => `${duration(now - time)} ago`;
export const when = (time, now) => (time >= now ? `in ${duration(time - now)}` : ago(time, now));

/** The time of day in the viewer's zone, with the date if it is not within half a day. */
export function clock(time, now) {
  const date = new Date(1000 * time);
  const day = Math.abs(now - time) > 43200 ? `${date.toLocaleDateString("en", { month: "short", day: "numeric" })} ` : "";
  return day + date.toLocaleTimeString("en", { hourCycle: "h23" });
}
