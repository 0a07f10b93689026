// The address after the #, such as #station/Press1?q=heat. It holds all that restores a view.

/**
 * @typedef {{kind: string, name: string, query: URLSearchParams}} Place
 * @typedef {Record<string, string | number | string[]>} Query An empty value is left out.
 */

/** @returns {Place} */
export function presentPlace() {
  const [path, ...rest] = location.hash.slice(1).split("?");
  const [kind, name = ""] = path.split("/");
  return { kind, name: decoded(name), query: new URLSearchParams(rest.join("?")) };
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text; // It has a stray percent sign.
  }
}

/**
 * @param {string} kind
 * @param {string} [name]
 * @param {Query} [query]
 */
export function link(kind, name = "", query = {}) {
  const parameters = new URLSearchParams();
  for (const [key, value] of Object.entries(query)) {
    for (const each of [value].flat()) {
      if (each !== "") parameters.append(key, String(each));
    }
  }
  const path = name ? `${kind}/${encodeURIComponent(name)}` : kind;
  const search = parameters.toString();
  return search ? `#${path}?${search}` : `#${path}`;
}

/**
 * Note a change within the present view, with no new step for the browser's Back button.
 * @param {Query} query
 */
export function remember(query) {
  const { kind, name } = presentPlace();
  history.replaceState(null, "", link(kind, name, query));
}
