// Building and updating elements. Strings only ever become text nodes, never markup.

export const byId = (id) => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) setAttribute(element, name, value);
  }
  element.append(...nodes(children));
  return element;
}

// The page's security policy forbids the style attribute, but not the style object.
function setAttribute(element, name, value) {
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

function nodes(children) {
  const present = children.flat(Infinity).filter((child) => child || child === 0);
  return present.map((child) => (child instanceof Node ? child : new Text(child)));
}

/** An HTML element. `shape` is its tag and classes, as in "p.quiet". */
export function html(shape, attributes, ...children) {
  const [tag, ...classes] = shape.split(".");
  return build(
    document.createElement(tag),
    { class: classes.join(" ") || undefined, ...attributes },
    children,
  );
}

export function svg(tag, attributes, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** Gives `parent` these children, keeping the nodes that it can, so that focus and motion go on. */
export function patch(parent, ...children) {
  const wanted = nodes(children);
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (node instanceof Text) {
      if (old.data !== node.data) old.data = node.data;
    } else {
      for (const name of old.getAttributeNames()) {
        if (!node.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of node.attributes) {
        if (old.getAttribute(name) !== value) setAttribute(old, name, value);
      }
      patch(old, ...node.childNodes);
    }
  });
}

export const tierColor = (index) => `var(--tier-${index % 6})`;

export const badge = (tone, text) => html(`span.badge.${tone}`, {}, text);

export const swatch = (color) => html("i.swatch", { style: `--color: ${color}` });

/** A bar of `[fraction, color]` parts. The figures that it shows must also stand beside it. */
export function bar(...parts) {
  const part = ([fraction, color]) =>
    html("i", { style: `width: ${Math.min(fraction ?? 0, 1) * 100}%; background: ${color}` });
  return html("div.bar", {}, parts.map(part));
}

/** A term and its value, for a `dl`. */
export function figure(term, value, note) {
  return html(
    "div",
    {},
    html("dt", {}, term),
    html("dd", {}, value),
    note && html("dd.note", {}, note),
  );
}

export function table(headings, rows) {
  const row = (tag, cells) =>
    html(
      "tr",
      {},
      cells.map((cell) => html(tag, {}, cell)),
    );
  return html(
    "table",
    {},
    html("thead", {}, row("th", headings)),
    html(
      "tbody",
      {},
      rows.map((cells) => row("td", cells)),
    ),
  );
}
