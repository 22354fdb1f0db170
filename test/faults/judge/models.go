package main

import (
	"fmt"
	"maps"

	"github.com/anishathalye/porcupine"
)

func modelOf(subject object) (porcupine.Model, error) {
	switch subject.Model {
	case "lock":
		return lockModel(), nil
	case "quota":
		return quotaModel(subject.Limit), nil
	case "sequence":
		return sequenceModel(), nil
	}
	return porcupine.Model{}, fmt.Errorf("unknown model %q", subject.Model)
}

type lock struct {
	owner string
	token int64
}

// lockModel grants a key only while it is free, and with a larger token than any before.
func lockModel() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return lock{} },
		Step: func(state, input, _ any) (bool, any) {
			before, each := state.(lock), input.(call)
			if each.Op == "grant" {
				return before.owner == "" && each.Number > before.token, lock{each.ID, each.Number}
			}
			return before == lock{each.ID, each.Number}, lock{token: before.token}
		},
	}
}

type entries map[string]int64

// quotaModel admits a new entry only within the limit, and removes only what it admitted.
func quotaModel(limit int64) porcupine.Model {
	return porcupine.Model{
		Init:  func() any { return entries{} },
		Equal: func(a, b any) bool { return maps.Equal(a.(entries), b.(entries)) },
		Step: func(state, input, _ any) (bool, any) {
			after, each := maps.Clone(state.(entries)), input.(call)
			_, stands := after[each.ID]
			if each.Op == "remove" {
				delete(after, each.ID)
				return each.Removed == nil || *each.Removed == stands, after
			}
			if !stands {
				after[each.ID] = each.Number
			}
			var used int64
			for _, amount := range after {
				used += amount
			}
			return used <= limit, after
		},
	}
}

// sequenceModel gives rising numbers. A failed call may leave a gap.
func sequenceModel() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return int64(0) },
		Step: func(state, input, _ any) (bool, any) {
			number := input.(call).Number
			return number > state.(int64), number
		},
	}
}
