// One control for each input and parameter in the catalog. Each has a `node` and can be `set`.

import { element } from "./dom.js";
import { inWords, plain } from "./words.js";

const MOST_NAMED = 3;

/** A value that cannot be sent as it is. `field` is the name of its input or parameter. */
export class Unclear extends Error {
  constructor(field, message) {
    super(message);
    this.field = field;
  }
}

function labelled(name, control, description, box = control) {
  control.id = `field-${name}`;
  const help = element("small", { id: `help-${name}` }, plain(description));
  control.setAttribute("aria-describedby", help.id);
  const label = element("label", { htmlFor: control.id }, inWords(name));
  return element("div", { className: "field" }, label, box, help);
}

/** A drop zone, which tells `onchoice` what the user has put in it. */
export function fileField(name, onchoice) {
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
  }

  input.onchange = () => input.files.length && onchoice([...input.files]);
  input.ondragenter = () => zone.classList.add("over");
  input.ondragleave = input.ondrop = () => zone.classList.remove("over");
  clear.onclick = () => {
    onchoice([]);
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

  const node = labelled(name, input, "", zone);
  const describe = (text) => (node.querySelector("small").textContent = plain(text));
  return { node, files: () => files, uploads, set, describe };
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

  const choices = members.flatMap((member) =>
    member.type === "boolean" ? [true, false] : (member.enum ?? member.const ?? []),
  );
  const fallback = schema.default == null ? "automatic" : String(schema.default);
  const options = choices.map((choice) => new Option(choice));
  const isList = choices.length && !members.some((own) => isNumber(own) || isNumber(own.items));
  const control = isList
    ? element("select", {}, new Option(`default (${fallback})`, ""), ...options)
    : element("input", { placeholder: fallback, autocomplete: "off" });
  const node = labelled(name, control, schema.description);
  if (choices.length && !isList) {
    node.append(element("datalist", { id: `choices-${name}` }, ...options));
    control.setAttribute("list", `choices-${name}`);
  }
  return {
    node,
    get: () => parse(control.value, schema, name),
    text: () => control.value,
    set(value) {
      control.value = typeof value === "object" ? JSON.stringify(value) : (value ?? "");
      if (control.selectedIndex < 0) control.value = "";
    },
  };
}

const isNumber = (schema) =>
  Boolean(schema) && (schema.anyOf ?? [schema]).some(({ type }) => /number|integer/.test(type));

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
  const model = (read) => {
    const inputs = [...members.querySelectorAll("input")];
    const entries = inputs.map((input) => [input.name, read(input)]);
    return select.value ? { type: select.value, ...Object.fromEntries(entries) } : undefined;
  };
  const memberOf = (input) => kinds[select.selectedIndex - 1].properties[input.name];
  return {
    node,
    get: () => model((input) => parse(input.value, memberOf(input), name)),
    text: () => model((input) => input.value),
    set(value) {
      select.value = value?.type ?? "";
      show();
      for (const input of members.querySelectorAll("input")) {
        const own = value[input.name] ?? "";
        input.value = typeof own === "string" ? own : JSON.stringify(own);
      }
    },
  };
}

/** Blank is no value. Then come JSON, a list without its brackets, and text for the service to judge. */
function parse(text, schema, field) {
  if (!text.trim()) return undefined;
  const [, whole, rest] = text.match(/^\s*([-+]?\d*),(\d+(?:e[-+]?\d+)?)\s*$/i) ?? [];
  if (rest && isNumber(schema)) {
    const takesList = (schema.anyOf ?? [schema]).some(({ type }) => type === "array");
    const readings = [
      `${whole}.${rest} for a fraction`,
      /^\d{3}$/.test(rest) && Number(whole) && `${whole}${rest} for a whole number`,
      takesList && `[${whole}, ${rest}] for a list`,
    ];
    const advice = readings.filter(Boolean).join(", or ");
    throw new Unclear(field, `The comma in ${text.trim()} is unclear. Write ${advice}.`);
  }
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
