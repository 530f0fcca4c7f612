// One control for each input and parameter in the catalog. Each has a `node` and can be `set`.

import { element, inWords } from "./dom.js";

const MOST_NAMED = 3;

const plain = (description) => description.replaceAll("`", "");

function labelled(name, control, description, box = control) {
  control.id = `field-${name}`;
  const help = element("small", { id: `help-${name}` }, plain(description));
  control.setAttribute("aria-describedby", help.id);
  const label = element("label", { htmlFor: control.id }, inWords(name));
  return element("div", { className: "field" }, label, box, help);
}

/** A drop zone. An ENVI header may be dropped together with its raw file. */
export function fileField(name, { description }, onchange) {
  const input = element("input", { type: "file", multiple: true, title: "" });
  const text = element("span");
  const clear = element("button", { type: "button", ariaLabel: `Remove ${inWords(name)}` }, "✕");
  const zone = element("div", { className: "drop" }, text, input, clear);
  let files = [];

  function show() {
    const names = files
      .slice(0, MOST_NAMED)
      .map((file) => file.name)
      .join(", ");
    const more = files.length > MOST_NAMED ? ` and ${files.length - MOST_NAMED} more` : "";
    text.textContent =
      names + more ||
      (name === "data" ? "Drop files, or choose some" : "Drop a file, or choose one");
    zone.classList.toggle("full", files.length > 0);
    clear.hidden = !files.length;
    input.value = "";
  }

  function set(chosen) {
    files = [...chosen];
    show();
    onchange();
  }

  input.onchange = () => input.files.length && set(input.files);
  input.ondragenter = () => zone.classList.add("over");
  input.ondragleave = input.ondrop = () => zone.classList.remove("over");
  clear.onclick = () => {
    set([]);
    input.focus();
  };
  show();

  /** The parts for each file: itself, and the header that has its name or is the only one. */
  function uploads() {
    const headers = files.filter((file) => files.length > 1 && /\.hdr$/i.test(file.name));
    const stem = (file) => file.name.replace(/\.[^.]*$/, "");
    return files
      .filter((file) => !headers.includes(file))
      .map((file) => {
        const header = headers.find(
          (own) => files.length === 2 || [file.name, stem(file)].includes(stem(own)),
        );
        return [[name, file], ...(header ? [[`${name}_header`, header]] : [])];
      });
  }

  return { node: labelled(name, input, description, zone), files: () => files, uploads, set };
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

  const choices = members.some((member) => member.type === "boolean")
    ? [true, false]
    : members.find((member) => member.enum && !members.some(({ items }) => items))?.enum;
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
    new Option("not given", ""),
    ...types.map((type) => new Option(type)),
  );
  const members = element("div", { className: "members" });
  const node = labelled(name, select, "");
  select.after(members);

  function show() {
    const kind = kinds[select.selectedIndex - 1];
    const names = Object.keys(kind?.properties ?? {}).filter(
      (member) => !["type", "optics", "voxel_size"].includes(member),
    );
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
  for (const candidate of [text, `[${text.trim().split(/[\s,;]+/)}]`]) {
    try {
      return JSON.parse(candidate);
    } catch {
      continue;
    }
  }
  return text;
}
