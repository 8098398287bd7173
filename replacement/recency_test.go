package replacement

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

var paperPolicies = []string{"lru", "dpl", "lpl", "1-lru", "1-dpl"}

// reference states the paper's rules on a plain slice, coldest first.
type reference struct {
	Policy // for the methods that the rules do not mention
	name   string
	order  []Frame
	pages  map[Frame]Page
}

func (m *reference) Admit(f Frame, p Page) { m.pages[f] = p; m.Touch(f) }
func (m *reference) Remove(f Frame)        { m.order = m.without(f); delete(m.pages, f) }

func (m *reference) without(f Frame) []Frame {
	return slices.DeleteFunc(m.order, func(g Frame) bool { return g == f })
}

func (m *reference) Touch(f Frame) {
	if _, ok := m.pages[f]; ok {
		m.order = append(m.without(f), f)
	}
}

func (m *reference) Demote(f Frame) {
	if _, ok := m.pages[f]; ok {
		m.order = slices.Insert(m.without(f), 0, f)
	}
}

func (m *reference) SetDirty(f Frame, dirty bool) {
	if p, ok := m.pages[f]; ok {
		p.Dirty = dirty
		m.pages[f] = p
	}
}

func (m *reference) Sent(f Frame, t Transfer)     { m.transfer(f, t, m.Demote, m.Touch) }
func (m *reference) Received(f Frame, t Transfer) { m.transfer(f, t, m.Touch, m.Demote) }

func (m *reference) transfer(f Frame, t Transfer, type1, type2 func(Frame)) {
	switch {
	case !strings.HasPrefix(m.name, "1-"):
	case t.ForUpdate, t == Transfer{LocalToReceiver: true, PassesCustody: t.PassesCustody}:
		type1(f)
	default:
		type2(f)
	}
}

func (m *reference) Victims(yield func(Frame) bool) {
	var first, last []Frame
	for _, f := range m.order {
		if p := m.pages[f]; strings.HasSuffix(m.name, "dpl") && p.Dirty || m.name == "lpl" && p.Local {
			last = append(last, f)
		} else {
			first = append(first, f)
		}
	}
	slices.Values(append(first, last...))(yield)
}

// drawEvent draws one call of a Policy, on a frame that may be empty or lie
// beyond the pool's first size.
func drawEvent(t *rapid.T) func(Policy) {
	f := Frame(rapid.IntRange(0, 11).Draw(t, "frame"))
	p := rapid.Make[Page]().Draw(t, "page")
	p.ID %= 32
	transfer := rapid.Make[Transfer]().Draw(t, "transfer")
	events := []func(Policy){
		func(on Policy) { on.Admit(f, p) },
		func(on Policy) { on.Touch(f) },
		func(on Policy) { on.SetDirty(f, p.Dirty) },
		func(on Policy) { on.Sent(f, transfer) },
		func(on Policy) { on.Received(f, transfer) },
		func(on Policy) { on.Demote(f) },
		func(on Policy) { on.Outdate(f) },
		func(on Policy) { on.Remove(f) },
	}
	return events[rapid.IntRange(0, len(events)-1).Draw(t, "event")]
}

func mustNew(t rapid.TB, name string, frames int) Policy {
	p, err := New(name, frames)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestPaperPoliciesMatchTheirRules(t *testing.T) {
	for _, name := range paperPolicies {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			policy, model := mustNew(t, name, 8), &reference{Policy: mustNew(t, name, 1), name: name, pages: map[Frame]Page{}}
			for range 200 {
				event := drawEvent(t)
				event(policy)
				event(model)
				if got, want := slices.Collect(policy.Victims), slices.Collect(model.Victims); !slices.Equal(got, want) {
					t.Fatalf("victims %v, want %v", got, want)
				}
			}
		}))
	}
}

func TestPageCleanedAmongManyDirtyOnesGoesFirst(t *testing.T) {
	const last = 2 * placeSearch
	policy := mustNew(t, "dpl", last+1)
	for f := range Frame(last + 1) {
		policy.Admit(f, Page{Dirty: f > 0})
	}
	policy.SetDirty(last, false)
	if got := slices.Collect(policy.Victims)[:3]; !slices.Equal(got, []Frame{last, 0, 1}) {
		t.Fatalf("first victims are %v", got)
	}
}

func TestSparedPageAgesWithTheFavouredOnes(t *testing.T) {
	for _, name := range []string{"dpl", "lpl"} {
		policy := mustNew(t, name, 3)
		policy.Admit(0, Page{Dirty: true, Local: true})
		policy.Admit(1, Page{})
		policy.Admit(2, Page{})
		policy.Spare(1)
		if got := slices.Collect(policy.Victims); !slices.Equal(got, []Frame{2, 0, 1}) {
			t.Errorf("%s: victims are %v", name, got)
		}
	}
}

func TestUnknownPolicyListsTheChoices(t *testing.T) {
	if _, err := New("mru", 8); err == nil || !strings.Contains(err.Error(), "1-dpl") {
		t.Fatalf("got %v", err)
	}
}

func BenchmarkTouch(b *testing.B) {
	const frames = 4096
	for _, name := range Names() {
		b.Run(name, func(b *testing.B) {
			policy := mustNew(b, name, frames)
			for f := range Frame(frames) {
				policy.Admit(f, Page{ID: uint64(f)})
			}
			for f := Frame(0); b.Loop(); f = (f + 1237) % frames {
				policy.Touch(f)
			}
		})
	}
}
