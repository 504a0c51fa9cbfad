// How each view of the plate map colours and labels a result.

export const ROLES = {
  unknown: ["Unknown", "#bfdff3"],
  standard: ["Standard", "#f6cf85"],
  blank: ["Blank", "#d9dde3"],
  positive: ["Positive control", "#9fdcc6"],
  no_rt: ["No-RT control", "#e8cfe0"],
};
const MOST_IN_KEY = 12;

const shade = (share) => `hsl(203 75% ${93 - 38 * share}%)`;

function graded(results, amountOf, textOf, most, none) {
  const amounts = results.map(amountOf).filter(Number.isFinite);
  const low = amounts.reduce((a, b) => Math.min(a, b), Infinity);
  const span = amounts.reduce((a, b) => Math.max(a, b), -Infinity) - low || 1;
  const colour = (amount) => (Number.isFinite(amount) ? shade((amount - low) / span) : "#fff");
  const key = [[most, shade(1)], ["Least", shade(0)], [none, "#fff"]];
  return { look: (result) => [colour(amountOf(result)), textOf(result)], key };
}

// Steps of the golden angle keep neighbouring names far apart in hue.
function byName(results, nameOf) {
  const names = [...new Set(results.map(nameOf))].filter(Boolean);
  const colours = new Map(names.map((name, i) => [name, `hsl(${(i * 137.5 + 200) % 360} 60% 82%)`]));
  const look = (result) => [colours.get(nameOf(result)) ?? "#fff", nameOf(result)];
  return { look, key: names.length <= MOST_IN_KEY ? [...colours] : [] };
}

// Return `look`, which gives a result's colour and text, and the entries of the `key`.
export function scheme(view, results) {
  const logOf = (name) => (result) => (result[name] ? Math.log(Number(result[name])) : null);
  if (view === "role") {
    const look = (result) => [ROLES[result.role]?.[1], result.unnamed ? "" : result.sample];
    return { look, key: Object.values(ROLES) };
  }
  if (view === "result") return graded(results, (r) => r.amount, (r) => r.result, "Most DNA", "None detected");
  if (view === "quantity") return graded(results, logOf(view), (r) => r.quantity, "Most", "Not a standard");
  if (view === "dilution") return graded(results, logOf(view), (r) => r.dilution, "Most dilute", "None");
  return byName(results, (result) => result[view]);
}
