package lock

import "testing"

func TestDeferredLockingTable(t *testing.T) {
	const older, holder, younger Txn = 1, 2, 3
	var (
		read   = Lock{Mode: Read}
		done   = Lock{Mode: Read, When: Done}
		intent = Lock{Mode: Write, When: Later}
		commit = Lock{Mode: Write}
	)
	by := func(txn Txn, l Lock) Lock { l.Txn = txn; return l }
	at := func(record Record, l Lock) Lock { l.Record = record; return l }
	for name, c := range map[string]struct {
		queue []Lock // the last is the one asked for
		want  string
	}{
		"read after read":             {[]Lock{by(holder, read), by(younger, read)}, "grant"},
		"done after read":             {[]Lock{by(holder, read), by(younger, done)}, "grant"},
		"intent after read":           {[]Lock{by(holder, read), by(younger, intent)}, "grant"},
		"read after intent":           {[]Lock{by(holder, intent), by(older, read)}, "wait"},
		"older done after intent":     {[]Lock{by(holder, intent), by(older, done)}, "grant"},
		"younger done after intent":   {[]Lock{by(holder, intent), by(younger, done)}, "refuse"},
		"done between two intents":    {[]Lock{by(younger, intent), by(older, intent), by(holder, done)}, "refuse"},
		"intent after intent":         {[]Lock{by(holder, intent), by(younger, intent)}, "grant"},
		"read after commit":           {[]Lock{by(holder, commit), by(older, read)}, "wait"},
		"done after commit":           {[]Lock{by(holder, commit), by(older, done)}, "refuse"},
		"done after waiting commit":   {[]Lock{by(younger, read), by(holder, commit), by(older, done)}, "refuse"},
		"intent after commit":         {[]Lock{by(holder, commit), by(older, intent)}, "grant"},
		"first intent commits":        {[]Lock{by(holder, intent), by(older, intent), by(holder, commit)}, "grant"},
		"second intent commits":       {[]Lock{by(holder, intent), by(older, intent), by(older, commit)}, "wait"},
		"commit behind a passer":      {[]Lock{by(holder, intent), by(older, done), by(holder, commit)}, "wait"},
		"reader upgrades past intent": {[]Lock{by(older, read), by(holder, intent), by(older, commit)}, "grant"},
		"another record":              {[]Lock{by(holder, intent), at(1, by(younger, done))}, "grant"},
		"done during a split":         {[]Lock{at(Whole, by(holder, commit)), by(younger, done)}, "wait"},
		"a split ignores intents":     {[]Lock{by(holder, intent), at(Whole, by(younger, commit))}, "grant"},
	} {
		var q Queue[struct{}]
		var got string
		for i, l := range c.queue {
			if covering, _ := q.Find(l); covering >= 0 {
				t.Fatalf("%s: %v counts as held already", name, l)
			}
			switch q = append(q, Request[struct{}]{Lock: l}); {
			case q.Refuses(i):
				got = "refuse"
			case q.Grantable(i):
				got, q[i].Granted = "grant", true
			default:
				got = "wait"
			}
		}
		if got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}
