// Where the lines of a chart's grid fall.

import { dateTime } from "./format.js";

const MINUTE = 60;
const HOUR = 3600;
const DAY = 86_400;
const TICKS = [
  ...[1, 2, 5, 10, 30],
  ...[1, 2, 5, 10, 30].map((minutes) => minutes * MINUTE),
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR),
  ...[1, 2, 5, 10].map((days) => days * DAY),
];
const MOST_STEPS = 4; // between the lowest and the highest value

/**
 * Choose round times, with their labels.
 * @param {number} from
 * @param {number} to
 * @param {number} most How many there is room for.
 */
export function timeTicks(from, to, most) {
  const tick = TICKS.find((each) => (to - from) / each <= most) ?? 15 * DAY;
  return tickTimes(from, to, tick).map((time) => ({ time, label: labelOf(time, tick) }));
}

/**
 * @param {number} time
 * @param {number} tick
 */
function labelOf(time, tick) {
  const [date, clock] = dateTime(time).split(" ");
  if (tick >= DAY || clock === "00:00:00") return date.slice("2026-".length);
  return tick < MINUTE ? clock : clock.slice(0, "08:30".length);
}

/**
 * Ticks fall on round local times, also after summer time has begun or ended.
 * @param {number} start
 * @param {number} end
 * @param {number} tick the seconds between two
 */
export function tickTimes(start, end, tick) {
  const firstOffset = behindUtc(start);
  const firstLocal = Math.ceil((start - firstOffset) / tick) * tick;
  const times = [];
  for (let local = firstLocal; local + firstOffset < end + HOUR; local += tick) {
    const roughly = local + firstOffset;
    const time = tick > HOUR ? local + behindUtc(roughly) : roughly;
    if (time >= start && time < end) times.push(time);
  }
  return times;
}

/** @param {number} time */
const behindUtc = (time) => new Date(time * 1000).getTimezoneOffset() * MINUTE;

/**
 * Choose round values, of which the first and the last enclose these two.
 * @param {number} low
 * @param {number} high
 */
export function roundValues(low, high) {
  const spread = high - low;
  if (!Number.isFinite(spread)) return [low, high];
  if (spread <= Math.abs(high) * 1e-9) return [low];
  const power = 10 ** Math.floor(Math.log10(spread / MOST_STEPS));
  const factor = [1, 2, 5].find((each) => spread / (power * each) <= MOST_STEPS) ?? 10;
  const step = power * factor;
  const first = Math.floor(low / step);
  const length = Math.ceil(high / step) - first + 1;
  return Array.from({ length }, (_, index) => (first + index) * step);
}
