// Building and updating elements. Strings only ever become text nodes.

export const byId = (id) => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((x) => x || x === 0);

export const html = (tag, attributes, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const span = (style, ...children) => html("span", { class: style }, children);

/** Changes only what differs, so that focus, selection and scrolling outlive a refresh. */
export function update(parent, ...children) {
  const wanted = present(children).map((x) => (x instanceof Node ? x : new Text(x)));
  const olds = [...parent.childNodes];
  wanted.forEach((fresh, index) => {
    const old = olds[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName !== fresh.nodeName) old.replaceWith(fresh);
    else if (old instanceof Text && old.data !== fresh.data) old.data = fresh.data;
    else if (!old.isEqualNode(fresh)) {
      for (const { name } of [...old.attributes]) {
        if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      update(old, [...fresh.childNodes]);
    }
  });
  for (const old of olds.slice(wanted.length)) old.remove();
}
