// Asking the bridge.

/** @import { Value } from "./types.js" */

const USUAL_TIMEOUT_MS = 8000;
export const MOST_NAMES = 100; // in one request for values

/** The bridge has answered, and has said no. */
export class Refusal extends Error {}

/**
 * @param {string} route
 * @param {Record<string, string | number>} [query]
 * @param {number} [timeout] in milliseconds
 */
export function get(route, query = {}, timeout = USUAL_TIMEOUT_MS) {
  return ask(route, query, { signal: AbortSignal.timeout(timeout) });
}

/**
 * @param {string} route
 * @param {object} body
 * @param {{query?: Record<string, string>, timeout?: number}} [options]
 */
export function post(route, body, { query = {}, timeout = USUAL_TIMEOUT_MS } = {}) {
  return ask(route, query, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(timeout),
  });
}

/**
 * Get the rows of a list, page after page.
 * @param {string} route
 * @param {Record<string, string | number>} query
 * @returns {Promise<any[]>}
 */
export async function getAllRows(route, query) {
  const all = [];
  while (true) {
    const { rows, total } = await get(route, { ...query, start: all.length });
    all.push(...rows);
    if (all.length >= total || !rows.length) return all;
  }
}

/**
 * Read some tags of one station. A name that it does not have is left out.
 * @param {string} station
 * @param {string[]} names
 * @returns {Promise<Value[]>}
 */
export async function readValues(station, names) {
  const answer = await post("values", { names }, { query: { station } });
  return answer.rows;
}

/**
 * @param {string} route
 * @param {Record<string, string | number>} query
 * @param {RequestInit} options
 * @returns {Promise<any>}
 */
async function ask(route, query, options) {
  // A URL that still has the user and the password of a login cannot be fetched.
  const url = new URL(`api/${route}`, location.origin + location.pathname);
  for (const [key, value] of Object.entries(query)) url.searchParams.set(key, String(value));
  const response = await fetch(url, options);
  if (response.ok) return response.json();
  // A proxy answers so when it cannot reach the bridge.
  if (response.status === 502 || response.status === 504) throw new Error(response.statusText);
  throw new Refusal(await response.text());
}

/**
 * Put a failed request into a sentence.
 * @param {unknown} error
 */
export function explained(error) {
  return error instanceof Refusal ? error.message : "The bridge did not answer.";
}
