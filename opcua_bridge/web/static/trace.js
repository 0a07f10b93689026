// The view of a line's frames.

/** @import { Place } from "./place.js" */
/** @import { Status, View } from "./types.js" */

import { get } from "./api.js";
import { el, show } from "./dom.js";
import { timeOfDay } from "./format.js";
import { bar, button, download, muted } from "./parts.js";

/** @typedef {[number: number, time: number, sent: boolean, bytes: string, meaning: string]} Frame */

const MOST_KEPT = 20_000;
const SHOWN_WHILE_RUNNING = 40;
const SHOWN_WHILE_PAUSED = 500;

/**
 * @param {Place} place
 * @param {() => void} refresh
 * @returns {View}
 */
export function traceView({ name }, refresh) {
  const root = el("section");
  /** @type {Frame[]} */
  let frames = [];
  let isPaused = false;

  function togglePause() {
    isPaused = !isPaused;
    refresh();
  }

  /** @param {Status} status */
  async function update(status) {
    if (!status.lines.some((line) => line.name === name && line.traceable)) {
      show(root, bar(`There is no trace of ${name}.`));
      return;
    }
    if (!isPaused) {
      const [lastNumber] = frames.at(-1) ?? [0];
      const fresh = await get("trace", { line: name, after: lastNumber });
      frames = [...frames, ...fresh].slice(-MOST_KEPT);
    }
    const tools = el(
      "span",
      { class: "group push" },
      button(isPaused ? "Resume" : "Pause", togglePause, { "aria-pressed": String(isPaused) }),
      button("Download", () => download(`trace-${name}.txt`, frames.map(textLine))),
    );
    const latest = frames.slice(isPaused ? -SHOWN_WHILE_PAUSED : -SHOWN_WHILE_RUNNING);
    show(
      root,
      bar(el("h2", {}, `Frames on ${name}`), muted(`newest first · ${frames.length} kept`), tools),
      el("div", { class: isPaused ? "frames paused" : "frames" }, latest.reverse().map(frameRow)),
    );
  }

  return { title: `Frames on ${name}`, root, update, interval: 500 };
}

/** @param {Frame} frame */
function textLine([, time, sent, bytes, meaning]) {
  return `${new Date(time * 1000).toISOString()} ${sent ? "TX" : "RX"} ${bytes}  ${meaning}\n`;
}

/** @param {Frame} frame */
function frameRow([, time, sent, bytes, meaning]) {
  const milliseconds = String(new Date(time * 1000).getMilliseconds()).padStart(3, "0");
  const isTrouble = /checksum|refused|stray|unfinished/.test(meaning);
  return el(
    "div",
    { class: "row frame-row" },
    el("span", { class: "mono muted" }, `${timeOfDay(time)}.${milliseconds}`),
    el("span", { class: sent ? "mono strong" : "mono strong good" }, sent ? "TX" : "RX"),
    el("span", { class: isTrouble ? "meaning bad" : "meaning" }, meaning),
    el("span", { class: "bytes mono muted" }, bytes),
  );
}
