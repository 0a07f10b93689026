// The small parts that several views have.

/** @import { Child } from "./dom.js" */
/** @import { Station } from "./types.js" */

import { byId, el } from "./dom.js";

const TOAST_MS = 5000;
let toastTimer = 0;

/**
 * @param {string} tone good, warn, bad or muted
 * @param {string} text
 */
export const pill = (tone, text) => el("span", { class: `pill ${tone}` }, text);

/** @param {string} quality */
export function toneOf(quality) {
  if (quality === "Good") return "good";
  return quality.startsWith("Bad") ? "bad" : "warn";
}

/**
 * A long name of a quality may break between its words.
 * @param {string} quality
 */
export function qualityPill(quality) {
  const words = quality.split(/(?=[A-Z])/).flatMap((word) => [word, el("wbr")]);
  return el("span", { class: `pill quality ${toneOf(quality)}` }, words);
}

/** @param {Station} station */
export function stationPill({ enabled, connected }) {
  if (!enabled) return pill("muted", "Out of service");
  return connected ? pill("good", "Connected") : pill("bad", "Offline");
}

/** @param {Child[]} children */
export const muted = (...children) => el("span", { class: "muted" }, ...children);

/** @param {Child[]} children */
export const bar = (...children) => el("div", { class: "bar" }, ...children);

/** @param {Child[]} children */
export const note = (...children) => el("p", { class: "note muted" }, ...children);

/** @param {string} text */
export const errorNote = (text) => text !== "" && el("p", { class: "note bad" }, text);

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {import("./dom.js").Attributes} [attributes]
 */
export function button(label, onclick, attributes = {}) {
  return el("button", { type: "button", onclick, ...attributes }, label);
}

/**
 * A row of buttons, of which one is chosen.
 * @param {Record<string, string>} labels by their value
 * @param {string} chosen
 * @param {(value: string) => void} choose
 */
export function choices(labels, chosen, choose) {
  const buttons = Object.entries(labels).map(([value, label]) =>
    button(label, () => choose(value), { "aria-pressed": String(value === chosen) }),
  );
  return el("span", { class: "group" }, buttons);
}

/**
 * Links to the views that belong together.
 * @param {Record<string, string>} links by their label
 * @param {string} current the label of this view
 */
export function tabs(links, current) {
  const items = Object.entries(links).map(([label, href]) =>
    el("a", { href, "aria-current": label === current && "page" }, label),
  );
  return el("span", { class: "tabs push" }, items);
}

/**
 * @param {string} label
 * @param {string} value
 * @param {() => void} oninput
 */
export function searchBox(label, value, oninput) {
  const attributes = { type: "search", placeholder: label, "aria-label": label, maxlength: 200 };
  return el("input", { ...attributes, value, oninput });
}

/**
 * @param {Record<string, string>} columns The class of each, by its heading.
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  const classes = Object.values(columns);
  const headings = Object.entries(columns).map(([text, kind]) => el("th", { class: kind }, text));
  const body = rows.map((cells) =>
    el(
      "tr",
      {},
      cells.map((cell, index) => el("td", { class: classes[index] }, cell)),
    ),
  );
  return el("table", {}, el("thead", {}, el("tr", {}, headings)), el("tbody", {}, body));
}

/**
 * Say for a moment that something has been done.
 * @param {string} text
 */
export function toast(text) {
  const box = byId("toast");
  box.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => box.replaceChildren(), TOAST_MS);
}

/** @param {string} text */
export async function copy(text) {
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(text);
  } else {
    // A page that came by plain HTTP from another machine has no clipboard of its own.
    const focused = document.activeElement;
    const box = document.body.appendChild(el("textarea", {}, text));
    box.select();
    document.execCommand("copy");
    box.remove();
    if (focused instanceof HTMLElement) focused.focus();
  }
  toast(`Copied: ${text}`);
}

/**
 * @param {string} name
 * @param {string[]} lines Each has its own end of line.
 */
export function download(name, lines) {
  const href = URL.createObjectURL(new Blob(lines, { type: "text/plain" }));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}
