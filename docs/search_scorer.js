// Ranks the search's results. Sphinx asks for all of its weights here, and they are its usual ones.
// Someone who searches for a task wants the page that shows how, before those that only mention it.
const HOW_TO = /^docs\/(how-to\/|recipes)/;
const BACKGROUND = /^(CHANGELOG|CONTRIBUTING|docs\/architecture|examples\/)/;

var Scorer = {
  score: ([page, , , , score]) => {
    if (HOW_TO.test(page)) return score + 3;
    return BACKGROUND.test(page) ? score - 3 : score;
  },
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
