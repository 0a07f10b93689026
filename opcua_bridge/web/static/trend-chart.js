// Drawing a trend. Tags that have the same unit share a lane, and all lanes share the time.

/** @import { Period, Series, TimeSpan } from "./trend-series.js" */

import { svg } from "./dom.js";
import { roundValues, timeTicks } from "./trend-axes.js";
import { extentOf, numberText } from "./trend-series.js";

// All of these are pixels.
const LEFT = 62;
const RIGHT = 14;
const ABOVE_LANE = 38; // for its unit
const BELOW_LANES = 34; // for the times
const STATE_LANE = 56;
const ROOM_FOR_TIME = 90;
const GAP_MARK = 3;

const MOST_STATE_LABELS = 4;

/** It converts between times and the pixels across a chart. */
export class TimeScale {
  /**
   * @param {TimeSpan} span
   * @param {number} width of the whole chart
   */
  constructor(span, width) {
    this.span = span;
    this.width = width;
    this.pixelsPerSecond = (width - LEFT - RIGHT) / (span.to - span.from);
  }

  /** @param {number} time */
  x(time) {
    return LEFT + (this.#within(time) - this.span.from) * this.pixelsPerSecond;
  }

  /** @param {number} x */
  time(x) {
    return this.#within(this.span.from + (x - LEFT) / this.pixelsPerSecond);
  }

  /** @param {number} time */
  #within(time) {
    return Math.min(Math.max(time, this.span.from), this.span.to);
  }
}

/**
 * @param {Series[]} allSeries
 * @param {TimeScale} scale
 * @param {{cursor: number | null, dragged: TimeSpan | null}} pointer
 */
export function chart(allSeries, scale, { cursor, dragged }) {
  const lanes = lanesOf(allSeries);
  const numberLanes = lanes.filter((lane) => !hasStates(lane[0])).length;
  const laneHeight = Math.max(120, 340 / Math.max(numberLanes, 1) - ABOVE_LANE);
  const drawn = [];
  let bottom = 0;
  for (const lane of lanes) {
    const top = bottom + ABOVE_LANE;
    bottom = top + (hasStates(lane[0]) ? STATE_LANE : laneHeight);
    drawn.push(laneGroup(lane, allSeries, scale, top, bottom));
  }
  const marks = [];
  if (dragged) {
    const x = scale.x(dragged.from);
    marks.push(
      svg("rect", { class: "dragged", x, width: scale.x(dragged.to) - x, height: bottom }),
    );
  }
  if (cursor !== null)
    marks.push(svg("path", { class: "cursor", d: `M${scale.x(cursor)},10V${bottom}` }));
  const size = { width: scale.width, height: bottom + BELOW_LANES, "aria-hidden": "true" };
  return svg("svg", size, timeAxis(scale, bottom), drawn, marks);
}

/** @param {Series} series */
function hasStates({ tag }) {
  return tag?.type === "Boolean" || Object.keys(tag?.states ?? {}).length > 0;
}

/**
 * A tag with no unit, or with states, is like no other, and gets a lane of its own.
 * @param {Series[]} allSeries
 */
function lanesOf(allSeries) {
  /** @type {Map<string | Series, Series[]>} */
  const lanes = new Map();
  for (const series of allSeries.filter((each) => each.tag)) {
    const key = (!hasStates(series) && series.tag?.unit) || series;
    lanes.set(key, [...(lanes.get(key) ?? []), series]);
  }
  return [...lanes.values()];
}

/**
 * @param {TimeScale} scale
 * @param {number} bottom
 */
function timeAxis(scale, bottom) {
  const ticks = timeTicks(scale.span.from, scale.span.to, (scale.width - LEFT) / ROOM_FOR_TIME);
  const rules = ticks.map(({ time }) => `M${scale.x(time)},${ABOVE_LANE}V${bottom}`);
  const labels = ticks.map(({ time, label }) => {
    const x = Math.min(scale.x(time), scale.width - 2 * RIGHT);
    return svg("text", { x, y: bottom + BELOW_LANES - 8, "text-anchor": "middle" }, label);
  });
  return svg("g", {}, svg("path", { class: "rule", d: rules.join("") }), labels);
}

/**
 * @param {Series[]} lane
 * @param {Series[]} allSeries Its order gives the colours.
 * @param {TimeScale} scale
 * @param {number} top
 * @param {number} bottom
 */
function laneGroup(lane, allSeries, scale, top, bottom) {
  const [first] = lane;
  const levels = levelsOf(lane, scale.span);
  const lowest = Math.min(...levels);
  const spread = Math.max(...levels) - lowest;
  /** @param {number} value */
  const y = (value) => bottom - (spread ? (value - lowest) / spread : 0.5) * (bottom - top);

  const rules = [bottom, ...levels.map(y)].map((each) => `M${LEFT},${each}H${scale.width - RIGHT}`);
  const labels = levels.map((level) => {
    const text = hasStates(first) ? first.spelt(level) : numberText(level);
    // A long label would leave the chart, so it stands inside. The highest keeps off the title.
    const inside = { x: 4, dy: y(level) === top ? 13 : -3 };
    const place = text.length > 8 ? inside : { x: LEFT - 8, dy: 4, "text-anchor": "end" };
    return svg("text", { ...place, y: y(level) }, text);
  });
  const paths = lane.flatMap((series, place) => {
    const periods = series.periodsIn(scale.span);
    const colour = `series-${allSeries.indexOf(series)}`;
    const gapY = bottom + (place + 1) * GAP_MARK;
    return [
      svg("path", { class: `line ${colour}`, d: linePath(periods, scale, y) }),
      svg("path", { class: `gap ${colour}`, d: gapPath(periods, scale, gapY) }),
    ];
  });
  const title = svg("text", { class: "unit", x: LEFT, y: top - 9 }, first.tag?.unit || first.name);
  return svg("g", {}, svg("path", { class: "rule", d: rules.join("") }), title, paths, labels);
}

/**
 * Choose the values at which a lane has a rule and a label.
 * @param {Series[]} lane
 * @param {TimeSpan} span
 */
function levelsOf(lane, span) {
  const [first] = lane;
  if (first.tag?.type === "Boolean") return [0, 1];
  const extent = extentOf(lane.flatMap((series) => series.periodsIn(span)));
  if (!extent) return [];
  if (!hasStates(first)) return roundValues(extent.low, extent.high);
  const named = Object.keys(first.tag?.states ?? {}).map(Number);
  const between = named.filter((value) => extent.low < value && value < extent.high);
  const ends = new Set([extent.low, extent.high]);
  return ends.size + between.length > MOST_STATE_LABELS ? [...ends] : [...ends, ...between];
}

/**
 * Each period is a stroke from its lowest to its highest value, and then a step to the next.
 * The line is never drawn across a gap.
 * @param {Period[]} periods
 * @param {TimeScale} scale
 * @param {(value: number) => number} y
 */
function linePath(periods, scale, y) {
  let path = "";
  let reached = -Infinity; // the time up to which the line has been drawn
  for (const { from, to, low, high, last, gap } of periods) {
    const isJoined = from <= reached;
    if (low !== null && high !== null) {
      path +=
        isJoined && !gap
          ? `V${y(low).toFixed(1)}`
          : `M${scale.x(from).toFixed(1)},${y(low).toFixed(1)}`;
      path += `V${y(high).toFixed(1)}`;
      path += last === null ? "h1" : `V${y(last).toFixed(1)}H${scale.x(to).toFixed(1)}`;
    }
    reached = last === null ? -Infinity : to;
  }
  return path;
}

/**
 * Underline each gap, since a short one is too narrow to be seen in the line.
 * @param {Period[]} periods
 * @param {TimeScale} scale
 * @param {number} y
 */
function gapPath(periods, scale, y) {
  let path = "";
  let isInGap = false;
  for (const { from, to, low, gap } of periods) {
    const hasGap = gap || low === null;
    if (hasGap && !isInGap) path += `M${scale.x(from).toFixed(1)},${y}`;
    if (hasGap) path += `H${scale.x(to).toFixed(1)}`;
    isInGap = hasGap;
  }
  return path;
}
