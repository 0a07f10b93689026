// Making and changing elements. Everything reaches the page as text nodes, so no name and no text
// of a device can become markup.

/**
 * @typedef {Node | string | false | null | undefined} Part False and null are left out.
 * @typedef {Part | Part[]} Child
 * @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes
 */

/**
 * @template {keyof HTMLElementTagNameMap} Name
 * @param {Name} name
 * @param {Attributes} [attributes] Those that begin with "on" are handlers of events.
 * @param {Child[]} children
 */
export function el(name, attributes = {}, ...children) {
  return filled(document.createElement(name), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} name
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(name, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
}

/**
 * @template {Element} Made
 * @param {Made} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") {
      Object.assign(element, { [name]: value });
    } else if (value !== false && value !== null && value !== undefined) {
      element.setAttribute(name, String(value));
    }
  }
  for (const child of children.flat()) {
    if (child) element.append(child);
  }
  return element;
}

/**
 * Give an element these children. Only what differs is changed, so that a click, a selection and
 * the focus survive each refresh. An element whose `data-key` differs is replaced.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  patchChildren(parent, el("div", {}, ...children));
}

/**
 * @param {Element} parent
 * @param {Element} wanted
 */
function patchChildren(parent, wanted) {
  const present = [...parent.childNodes];
  const fresh = [...wanted.childNodes];
  for (const surplus of present.slice(fresh.length)) surplus.remove();
  fresh.forEach((node, index) => {
    if (index < present.length) patch(present[index], node);
    else parent.append(node);
  });
}

/**
 * @param {ChildNode} old
 * @param {ChildNode} wanted
 */
function patch(old, wanted) {
  if (old instanceof Text && wanted instanceof Text) {
    if (old.data !== wanted.data) old.data = wanted.data;
  } else if (old instanceof Element && wanted instanceof Element && isSame(old, wanted)) {
    patchAttributes(old, wanted);
    patchChildren(old, wanted);
  } else {
    old.replaceWith(wanted);
  }
}

/**
 * @param {Element} one
 * @param {Element} other
 */
function isSame(one, other) {
  const sameKey = one.getAttribute("data-key") === other.getAttribute("data-key");
  return sameKey && one.nodeName === other.nodeName;
}

/**
 * @param {Element} old
 * @param {Element} wanted
 */
function patchAttributes(old, wanted) {
  for (const name of old.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old instanceof HTMLElement && wanted instanceof HTMLElement) old.onclick = wanted.onclick;
}

/**
 * Return an element of index.html.
 * @param {string} id
 */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`The page has no element ${id}`);
  return element;
}
