// Numbers, times and jobs in words.

/** A name from the API, such as `max_iter` or `psf`, as a label. */
export function inWords(name) {
  const words = name.replaceAll("_", " ").replace("psf", "PSF");
  return words[0].toUpperCase() + words.slice(1);
}

export const plain = (text) => text.replaceAll("`", "");

/** A setting. A whole number keeps all its digits, and any other has four or more. */
export function brief(value) {
  if (Array.isArray(value) && value.length > 32) return `${value.length} values`;
  if (Array.isArray(value)) return `[${value.map(brief).join(", ")}]`;
  if (value && typeof value === "object")
    return Object.entries(value)
      .map(([name, own]) => (name === "type" ? own : `${name} ${brief(own)}`))
      .join(", ");
  if (typeof value !== "number") return String(value);
  const isLong = Math.abs(value) >= 1e4 && Math.abs(value) < 1e15;
  return String(isLong ? Math.round(value) : Number(value.toPrecision(4)));
}

/** A sample, with the fewest digits that name it and no other value of its `dtype`. */
export function exact(value, dtype) {
  if (value === null || Number.isNaN(value)) return "no data";
  if (Number.isSafeInteger(value) || !/float(16|32)|complex64/.test(dtype)) return String(value);
  for (let digits = 1; digits < 9; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === Math.fround(value)) return String(short);
  }
  return String(Number(value.toPrecision(9)));
}

export function duration(seconds) {
  if (seconds < 9.95) return `${Number(seconds.toPrecision(2))} s`;
  const whole = Math.round(seconds);
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  const minutes = Math.round(whole / 60);
  return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function titleOf(job) {
  const shape = Object.values(job.inputs)[0].shape.join("×");
  return job.labels.title ?? job.name ?? `${job.solver}, ${shape}`;
}

/** What the user gave, which tells one run of a file from another. */
export const settingsOf = ({ params, recipe_sha256: recipe }) =>
  Object.entries(params)
    .filter(([, value]) => value !== null)
    .map(([name, value]) => `${name} ${brief(value)}`)
    .concat(recipe ? "by a recipe" : [])
    .join(", ");
