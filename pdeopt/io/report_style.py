"""The report's style sheet. It is a module so that every way of installing carries it."""

STYLE = """
:root { color-scheme: light; --faint: #5b6673; --rule: #dfe4ea; --blue: #1f63ad; }
* { box-sizing: border-box; }
body { margin: 0; background: #f3f5f8; color: #1b2430; font: 15px/1.5 system-ui, sans-serif; }
main { max-width: 1040px; margin: 0 auto; padding: 28px 16px 40px; }
h1, p, th, dt, figcaption, .facts td { overflow-wrap: anywhere; }
h1 { margin: 0 0 16px; font-size: 26px; line-height: 1.25; }
h2 { margin: 0 0 12px; font-size: 18px; }
h3 { margin: 0 0 4px; font-size: 15px; }
p { margin: 0; }
section { margin-bottom: 16px; padding: 20px; background: white; border: 1px solid var(--rule);
  border-radius: 8px; break-inside: avoid; }
.note, dt, figcaption, thead th { color: var(--faint); font-size: 13px; font-weight: normal; }
.note { margin: 8px 0; }

.verdict { --tone: #b3261e; border-left: 6px solid var(--tone); }
.verdict.good { --tone: #1a7340; }
.verdict.unfinished { --tone: #96600a; }
.verdict h2 { margin-bottom: 4px; color: var(--tone); font-size: 22px; }
dl { display: flex; flex-wrap: wrap; gap: 12px 36px; margin: 16px 0 0; }
dd { margin: 0; font-size: 19px; font-weight: 600; overflow-wrap: anywhere; }

.columns { display: grid; gap: 16px 32px; align-items: start;
  grid-template-columns: repeat(auto-fit, minmax(min(100%, var(--least, 380px)), 1fr)); }
.columns.facts { --least: 240px; }
.columns > img { width: 100%; max-width: 560px; margin: 0 auto; }
figure { margin: 0; text-align: center; }
figure img { max-width: 100%; max-height: 480px; }
.note + .columns { margin-top: 20px; }

.scrolls { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 0 5px 16px; border-bottom: 1px solid var(--rule); text-align: right; }
tr > :first-child { padding-left: 0; text-align: left; font-weight: normal; }
td, thead th { white-space: nowrap; }
.facts td { white-space: normal; }
.scrolls tbody th { min-width: 9em; }
tr.active > :nth-child(-n + 2) { font-weight: 600; }
td.bar { width: 50%; }
td.bar div { height: 12px; border-radius: 2px; background: var(--blue); }

@media (max-width: 520px) { section { padding: 14px; } td.bar { width: 25%; } }
@media print { body { background: white; } * { print-color-adjust: exact; } }
"""
