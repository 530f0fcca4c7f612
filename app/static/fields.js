// One control for each input and parameter in the catalog. Each has a `node`, `get` and `set`.

import { element, inWords } from "./dom.js";

const plain = (description) => description.replaceAll("`", "");

function labelled(name, control, description, box = control) {
  control.id = `field-${name}`;
  const help = element("small", { id: `help-${name}` }, plain(description));
  control.setAttribute("aria-describedby", help.id);
  const label = element("label", { htmlFor: control.id }, inWords(name));
  return element("div", { className: "field" }, label, box, help);
}

/** A drop zone. An ENVI header may be dropped together with its raw file. */
export function fileField(name, { description }) {
  const input = element("input", { type: "file", multiple: true, title: "" });
  const text = element("span");
  const clear = element("button", { type: "button", ariaLabel: `Remove ${inWords(name)}` }, "✕");
  const zone = element("div", { className: "drop" }, text, input, clear);
  let files = [];

  function set(chosen) {
    files = [...chosen];
    text.textContent = files.map((file) => file.name).join(", ") || "Drop a file, or choose one";
    zone.classList.toggle("full", files.length > 0);
    clear.hidden = !files.length;
    input.value = "";
  }

  input.onchange = () => input.files.length && set(input.files);
  input.ondragenter = () => zone.classList.add("over");
  input.ondragleave = input.ondrop = () => zone.classList.remove("over");
  clear.onclick = () => {
    set([]);
    input.focus();
  };
  set([]);
  const isHeader = (file) => files.length > 1 && /\.hdr$/i.test(file.name);
  const get = () => files.map((file) => [isHeader(file) ? `${name}_header` : name, file]);
  return { node: labelled(name, input, description, zone), get, set };
}

export function parameterField(name, schema, definitions = {}) {
  const members = schema.anyOf ?? [schema];
  const kinds = members.find((member) => member.oneOf)?.oneOf;
  if (kinds)
    return modelField(
      name,
      schema,
      kinds.map(({ $ref }) => definitions[$ref.split("/").pop()]),
    );

  const choices =
    schema.type === "boolean" ? [true, false] : members.find((member) => member.enum)?.enum;
  const fallback = schema.default == null ? "automatic" : String(schema.default);
  const control = choices
    ? element(
        "select",
        {},
        new Option(`default (${fallback})`, ""),
        ...choices.map((choice) => new Option(choice)),
      )
    : element("input", { placeholder: fallback, autocomplete: "off" });
  return {
    node: labelled(name, control, schema.description),
    get: () => parse(control.value),
    set: (value) =>
      (control.value = typeof value === "object" ? JSON.stringify(value) : (value ?? "")),
  };
}

/** A choice among kinds of object, such as PSF models, and the members of the chosen one. */
function modelField(name, schema, kinds) {
  const types = kinds.map((kind) => kind.properties.type.const);
  const select = element(
    "select",
    {},
    new Option("none", ""),
    ...types.map((type) => new Option(type)),
  );
  const members = element("div", { className: "members" });
  const node = labelled(name, select, "");
  select.after(members);

  function show() {
    const kind = kinds[select.selectedIndex - 1];
    const names = Object.keys(kind?.properties ?? {}).filter((member) => member !== "type");
    members.replaceChildren(
      ...names.map((member) =>
        element(
          "label",
          { className: "quiet" },
          inWords(member),
          element("input", { name: member }),
        ),
      ),
    );
    members.hidden = !kind;
    node.lastChild.textContent = plain((kind ?? schema).description.split(", such as")[0]);
  }

  select.onchange = show;
  show();
  const entries = () =>
    [...members.querySelectorAll("input")].map((input) => [input.name, parse(input.value)]);
  return {
    node,
    get: () =>
      select.value ? { type: select.value, ...Object.fromEntries(entries()) } : undefined,
    set(value) {
      select.value = value?.type ?? "";
      show();
      for (const input of members.querySelectorAll("input"))
        input.value = JSON.stringify(value[input.name]) ?? "";
    },
  };
}

/** Blank is no value. Then come JSON, a list without its brackets, and text for the service to judge. */
function parse(text) {
  if (!text.trim()) return undefined;
  if (Number.isFinite(Number(text))) return Number(text);
  for (const candidate of [text, `[${text}]`]) {
    try {
      return JSON.parse(candidate);
    } catch {
      continue;
    }
  }
  return text;
}
