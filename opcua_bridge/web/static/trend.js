// The view of trends. Its address holds the tags and the time, so a link restores it.

/** @import { Place } from "./place.js" */
/** @import { TimeSpan } from "./trend-series.js" */
/** @import { Status, View } from "./types.js" */

import { el, show } from "./dom.js";
import { dateTime } from "./format.js";
import { bar, button, choices, copy, toast } from "./parts.js";
import { remember } from "./place.js";
import { tagPicker } from "./tag-picker.js";
import { TimeScale, chart } from "./trend-chart.js";
import { MOST_TAGS, keepChoice } from "./trend-choice.js";
import { downloadTrend, legend } from "./trend-legend.js";
import { Series } from "./trend-series.js";

// All of these are seconds.
const SPANS = {
  120: "2 min",
  900: "15 min",
  3600: "1 h",
  28800: "8 h",
  86400: "1 day",
  604800: "7 days",
  2592000: "30 days",
};
const USUAL_SPAN = 900;
const LIVE_SPAN = 120;
const SHORTEST_SPAN = 2;
const LONGEST_SPAN = 31 * 86_400;

const SHORTEST_DRAG_PX = 8;
const CURSOR_STEPS = 100; // across the chart, with the arrow keys
const HINT =
  "Drag across the chart to zoom. A line under a lane marks the time with no Good value.";
const KEYS = "Chart. The arrow keys move the cursor, and the plus and minus keys zoom.";

/**
 * @param {Place} place
 * @param {() => void} refresh
 * @returns {View}
 */
export const trendsView = (place, refresh) => new TrendsView(place, refresh);

class TrendsView {
  title = "Trends";
  #refresh;
  #tools = el("div");
  #plot = el("div", { class: "plot", tabindex: 0, role: "application", "aria-label": KEYS });
  #legend = el("div", { class: "legend" });
  #hint = el("p", { class: "note muted" });

  #series;
  /** @type {number | null} */
  #chosenSeconds;
  /** @type {number | null} */
  #end; // With none, the chart follows the present.
  #now = Date.now() / 1000;
  /** @type {number | null} */
  #cursor = null;
  /** @type {number | null} */
  #dragFrom = null;

  /**
   * @param {Place} place
   * @param {() => void} refresh
   */
  constructor({ query }, refresh) {
    this.#refresh = refresh;
    const names = [...new Set(query.getAll("tag"))].slice(0, MOST_TAGS);
    keepChoice(names);
    this.#series = names.map((name) => new Series(name));
    const seconds = Number(query.get("seconds"));
    this.#chosenSeconds = seconds ? allowedSpan(seconds) : null;
    this.#end = Number.parseInt(query.get("end") ?? "") || null;
    this.#listen();
    const picker = el(
      "section",
      {},
      tagPicker((name) => this.#add(name)),
    );
    const card = el(
      "section",
      { class: "trend" },
      this.#tools,
      this.#legend,
      this.#plot,
      this.#hint,
    );
    this.root = el("div", {}, picker, card);
  }

  /** @param {Status} status */
  async update(status) {
    const wanted = { seconds: this.#seconds, end: this.#end };
    await Promise.all(this.#series.map((series) => series.update(wanted, status.time)));
    if (this.#dragFrom === null) this.#now = status.time; // The chart holds still for a drag.
    this.#draw();
  }

  moved() {
    this.#draw();
  }

  get #seconds() {
    const allAreLive = this.#series.every(({ tag }) => tag && !tag.history);
    return this.#chosenSeconds ?? (allAreLive ? LIVE_SPAN : USUAL_SPAN);
  }

  /** @returns {TimeSpan} */
  get #span() {
    const to = this.#end ?? this.#now;
    return { from: to - this.#seconds, to };
  }

  get #scale() {
    return new TimeScale(this.#span, this.#plot.clientWidth);
  }

  /** @param {string} name */
  #add(name) {
    if (this.#series.some((series) => series.name === name)) return;
    if (this.#series.length === MOST_TAGS) {
      toast(`A trend takes ${MOST_TAGS} tags. Remove one first.`);
      return;
    }
    this.#series.push(new Series(name));
    this.#changed();
  }

  /** @param {Series} series */
  #remove(series) {
    this.#series = this.#series.filter((each) => each !== series);
    this.#changed();
  }

  /**
   * @param {number} seconds
   * @param {number | null} end
   */
  #showTime(seconds, end) {
    this.#chosenSeconds = allowedSpan(seconds);
    this.#end = end !== null && end <= this.#now ? Math.ceil(end) : null;
    this.#changed();
  }

  /** @param {number} factor above 1 to see more time */
  #zoom(factor) {
    const { from, to } = this.#span;
    const middle = this.#cursor ?? (from + to) / 2;
    const seconds = allowedSpan(this.#seconds * factor);
    this.#showTime(seconds, middle + seconds / 2);
  }

  /** @param {number} direction -1 for earlier, and 1 for later */
  #shift(direction) {
    this.#showTime(this.#seconds, this.#span.to + (direction * this.#seconds) / 2);
  }

  #changed() {
    const names = this.#series.map((series) => series.name);
    keepChoice(names);
    remember({ tag: names, seconds: this.#chosenSeconds ?? "", end: this.#end ?? "" });
    this.#draw();
    this.#refresh();
  }

  #listen() {
    const plot = this.#plot;
    /** @param {PointerEvent} event */
    const timeAt = (event) => this.#scale.time(event.clientX - plot.getBoundingClientRect().left);
    plot.onpointerdown = (event) => {
      if (event.button !== 0) return;
      plot.setPointerCapture(event.pointerId);
      this.#dragFrom = timeAt(event);
      this.#moveCursor(this.#dragFrom);
    };
    plot.onpointermove = (event) => this.#moveCursor(timeAt(event));
    plot.onpointerup = () => this.#endDrag();
    plot.onpointercancel = () => {
      this.#dragFrom = null;
      this.#moveCursor(null);
    };
    plot.onpointerleave = (event) => {
      // A finger leaves each time that it is lifted, and its cursor must stay to be read.
      if (event.pointerType === "mouse") this.#moveCursor(null);
    };
    plot.onkeydown = (event) => this.#keyPressed(event);
  }

  /** @param {number | null} time */
  #moveCursor(time) {
    this.#cursor = time;
    this.#draw();
  }

  /** @returns {TimeSpan | null} */
  get #dragged() {
    if (this.#dragFrom === null || this.#cursor === null) return null;
    return {
      from: Math.min(this.#dragFrom, this.#cursor),
      to: Math.max(this.#dragFrom, this.#cursor),
    };
  }

  #endDrag() {
    const dragged = this.#dragged;
    this.#dragFrom = null;
    if (!dragged) return;
    const seconds = dragged.to - dragged.from;
    if (seconds * this.#scale.pixelsPerSecond < SHORTEST_DRAG_PX) return;
    this.#cursor = null;
    this.#showTime(seconds, dragged.to);
  }

  /** @param {KeyboardEvent} event */
  #keyPressed(event) {
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const { from, to } = this.#span;
    const cursor = this.#cursor ?? to;
    const step = this.#seconds / CURSOR_STEPS;
    if (event.key === "ArrowLeft") this.#moveCursor(Math.max(from, cursor - step));
    else if (event.key === "ArrowRight") this.#moveCursor(Math.min(to, cursor + step));
    else if (event.key === "Escape") this.#moveCursor(null);
    else if (event.key === "+") this.#zoom(1 / 2);
    else if (event.key === "-") this.#zoom(2);
    else return;
    event.preventDefault();
  }

  #draw() {
    const hasTags = this.#series.length > 0;
    this.#plot.hidden = !hasTags;
    if (!hasTags) {
      show(this.#hint, "Search for a tag above, or choose Trend beside any tag of a station.");
      show(this.#tools);
      show(this.#legend);
      return;
    }
    const span = this.#span;
    const cursorIsInside =
      this.#cursor !== null && span.from <= this.#cursor && this.#cursor <= span.to;
    const cursor = cursorIsInside ? this.#cursor : null;
    const until = this.#end === null ? "now" : dateTime(span.to);
    show(this.#hint, `From ${dateTime(span.from)} to ${until}. ${HINT}`);
    show(this.#tools, this.#toolBar());
    show(this.#plot, chart(this.#series, this.#scale, { cursor, dragged: this.#dragged }));
    show(
      this.#legend,
      legend(this.#series, span, cursor, (series) => this.#remove(series)),
    );
  }

  #toolBar() {
    const follows = this.#end === null;
    const spans = choices(SPANS, follows ? String(this.#seconds) : "", (seconds) => {
      this.#showTime(Number(seconds), null);
    });
    const moves = el(
      "span",
      { class: "group" },
      button("Earlier", () => this.#shift(-1)),
      button("Later", () => this.#shift(1), { disabled: follows }),
      button("Zoom out", () => this.#zoom(2)),
    );
    const exports = el(
      "span",
      { class: "group push" },
      button("Copy link", () => copy(location.href)),
      button("Download", () => downloadTrend(this.#series, this.#span)),
    );
    return bar(spans, moves, exports);
  }
}

/** @param {number} seconds */
function allowedSpan(seconds) {
  return Math.min(Math.max(Math.ceil(seconds), SHORTEST_SPAN), LONGEST_SPAN);
}
