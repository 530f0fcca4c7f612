// The remedy of a warning, as the text of a button and the parameters to run the job again with.

const smoother = ({ strength = 1 }) => ({ strength: 2 * strength });

const REMEDIES = {
  psf_adjusted: ["Use my PSF as it is", () => ({ refine_psf: false })],
  psf_off_center: ["Centre the PSF", () => ({ recenter_psf: true })],
  pixel_size_mismatch: ["Do not resample the PSF", () => ({ psf_spacing: 1 })],
  lines_shifted: ["Keep the lines as they are", () => ({ screen: false })],
  samples_screened: ["Keep those samples", () => ({ screen: false })],
  no_blur_found: [
    "Sharpen it a little anyway",
    () => ({ psf_model: { type: "gaussian", sigma: 0.9 } }),
  ],
  light_absorbed: ["Unmix it as emitted light", () => ({ light: "emitted" })],
  offset_ignored: ["Fit the level too", () => ({ reference: "none" })],
  reference_mismatch: ["Ignore the reference", () => ({ reference: "average" })],
  ill_conditioned_basis: ["Keep the spectra that are present", () => ({ components: "auto" })],
  coarse_noise: ["Keep the texture", () => ({ correlation: 0 })],
  texture_kept: ["Treat the grain as noise", () => ({ correlation: 0.7 })],
  poor_fit: ["Make it smoother", smoother],
  flat_solution: ["Make it sharper", ({ strength = 1 }) => ({ strength: strength / 2 })],
  max_iter: ["Run it for longer", ({ max_iter: most = 1000 }) => ({ max_iter: 4 * most })],
};

/** Strength only scales what is chosen from the data. */
export const followsStrength = ({ params, recipe_sha256: recipe }, entry) =>
  !recipe &&
  "strength" in entry.params.properties &&
  ["weight", "noise_scale", "multiplier"].every((name) => params[name] == null);

/** `{label, changes}`, if the warning has a remedy that would change how this job runs. */
export function remedyFor({ code }, job, entry) {
  if (!Object.hasOwn(REMEDIES, code)) return undefined;
  const [label, change] = REMEDIES[code];
  const changes = change(job.params);
  const applies = Object.entries(changes).every(
    ([name, value]) =>
      (name === "strength" ? followsStrength(job, entry) : name in entry.params.properties) &&
      !(name === "psf_model" && job.inputs.psf) &&
      value !== job.params[name],
  );
  return applies ? { label, changes } : undefined;
}
