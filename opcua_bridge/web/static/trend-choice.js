// Which tags the trend has. The choice is kept while the user visits other views to add more.

import { link } from "./place.js";

export const MOST_TAGS = 8;

/** @type {string[]} */
let chosen = [];

/** @param {string[]} names Each is a station's name, a dot, and a tag's name. */
export function keepChoice(names) {
  chosen = names;
}

/**
 * Make a link to the trend, perhaps with one more tag. If it is full, its oldest tag makes room.
 * @param {string} [added]
 */
export function trendLink(added) {
  const names = new Set(added ? [...chosen, added] : chosen);
  return link("trends", "", { tag: [...names].slice(-MOST_TAGS) });
}

/** @param {{type: string}} tag */
export const canBePlotted = ({ type }) => type !== "String" && !type.includes("[");
