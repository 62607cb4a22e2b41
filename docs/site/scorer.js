// A search lists a public name's own page first, if that name was asked for; then the guides; and then the rest.
var Scorer = {
  score: ([page, title, , , score]) => {
    const query = (new URLSearchParams(location.search).get("q") || "").trim().toLowerCase();
    if ([query, `plots.${query}`].includes(title.toLowerCase()) && page.startsWith("api/")) return score + 200;
    if (GUIDES.includes(page)) return score + 100 - GUIDES.indexOf(page) / GUIDES.length;
    return page.startsWith("api/") ? score : score + 50;
  },
  // Sphinx reads these too. They are its defaults.
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
