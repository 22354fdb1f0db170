// The Go client's driver. test/sdk/drivers.ts describes the exchange.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel/trace"

	"tallylock.dev/tallylock"
)

type command struct {
	Task, Op, Address, Lock, Key, Mode, Owner, Value, Until, TraceID, Counter, ID, Plan string

	Keys                                        []string
	Headers                                     map[string]string
	Try, Fail, Gzip, Keepalive                  bool
	Reentrant                                   *bool
	Terms                                       int
	RetryMs, WaitMs, TTLMs, Permits, Amount, Ms *int64
	At                                          *time.Time
	DeadlineMs, CancelMs, Limit                 *int64
}

type fields = map[string]any

type task struct {
	name    string
	mail    chan command
	address string
	client  *tallylock.Client
}

var printing sync.Mutex

func main() {
	tasks := map[string]*task{}
	for input := json.NewDecoder(os.Stdin); ; {
		var c command
		if input.Decode(&c) != nil {
			return
		}
		if tasks[c.Task] == nil {
			t := &task{name: c.Task, mail: make(chan command, 16)}
			tasks[c.Task] = t
			go func() { _ = t.serve(context.Background()) }()
		}
		tasks[c.Task].mail <- c
	}
}

func (t *task) reply(answer fields) {
	printing.Lock()
	defer printing.Unlock()
	if answer == nil {
		answer = fields{}
	}
	answer["task"] = t.name
	_ = json.NewEncoder(os.Stdout).Encode(answer)
}

func (t *task) serve(ctx context.Context) error {
	for {
		c := <-t.mail
		if c.Fail {
			return errors.New("the work failed")
		}
		if c.Op == "leave" {
			return nil
		}
		answer, err := t.run(ctx, c)
		if err != nil {
			answer = describe(err)
		}
		t.reply(answer)
	}
}

func (t *task) block(ctx context.Context) error {
	t.reply(nil)
	return t.serve(ctx)
}

func (t *task) run(ctx context.Context, c command) (_ fields, err error) {
	hold := tallylock.HoldFrom(ctx)
	switch c.Op {
	case "connect":
		var options []tallylock.ClientOption
		if c.RetryMs != nil {
			options = append(options, tallylock.RetryFor(ms(c.RetryMs)))
		}
		t.address = c.Address
		t.client, err = tallylock.New(c.Address, options...)
		return nil, err
	case "lock":
		return t.lock(ctx, c)
	case "own":
		return nil, tallylock.WithOwner(ctx, c.Owner, t.block)
	case "serve":
		header := http.Header{}
		for name, value := range c.Headers {
			header[name] = []string{value}
		}
		return nil, tallylock.WithOwnerFrom(ctx, header, t.block)
	case "trace":
		id, _ := trace.TraceIDFromHex(c.TraceID)
		span := trace.NewSpanContext(trace.SpanContextConfig{TraceID: id, SpanID: trace.SpanID{1}})
		return nil, t.block(trace.ContextWithSpanContext(ctx, span))
	case "headers":
		header, plain := http.Header{}, fields{}
		tallylock.SetOwnerHeaders(ctx, header)
		for name := range header {
			plain[strings.ToLower(name)] = header.Get(name)
		}
		return fields{"headers": plain}, nil
	case "setValue":
		return nil, hold.SetValue(c.Value)
	case "setClosedFor":
		return nil, hold.SetClosedFor(ms(c.Ms))
	case "publish":
		return nil, hold.Publish(ctx, c.Value)
	case "guard":
		checks, err := hold.Guard(ctx)
		var items []fields
		for _, check := range checks {
			items = append(items, fields{"ConditionCheck": check})
		}
		return fields{"items": items}, err
	case "awaitLoss":
		<-ctx.Done()
		return fields{"reason": describe(context.Cause(ctx))["reason"], "at": time.Now().UnixMilli()}, nil
	case "lead":
		return nil, t.client.Lead(ctx, c.Lock, c.Key, tallylock.Candidate{}, func(ctx context.Context) error {
			t.reply(granted(ctx))
			if c.Terms--; c.Terms > 0 {
				<-ctx.Done()
			}
			return nil
		})
	case "watch":
		for state, err := range t.client.Watch(ctx, c.Lock, c.Key) {
			if err != nil || state.Value != nil && *state.Value == c.Until {
				return nil, err
			}
			t.reply(fields{"value": state.Value})
		}
		return nil, errors.New("the watch ended")
	case "reopen":
		reopened, err := t.client.Reopen(ctx, c.Lock, c.Key)
		return fields{"reopened": reopened}, err
	case "wire":
		return acquireOnTheWire(t.address, c)
	}
	return t.count(ctx, c)
}

func (t *task) lock(ctx context.Context, c command) (fields, error) {
	options := []tallylock.LockOption{tallylock.As(c.Owner)}
	if c.WaitMs != nil {
		options = append(options, tallylock.Wait(ms(c.WaitMs)))
	}
	if c.Mode == "shared" {
		options = append(options, tallylock.Shared())
	}
	if c.Permits != nil {
		options = append(options, tallylock.Permits(*c.Permits))
	}
	if c.Reentrant != nil {
		options = append(options, tallylock.NotReentrant())
	}
	work := func(ctx context.Context) error {
		t.reply(granted(ctx))
		return t.serve(ctx)
	}
	if !c.Try {
		return nil, t.client.WithLocks(ctx, c.Lock, c.Keys, work, options...)
	}
	if ran, err := t.client.TryWithLocks(ctx, c.Lock, c.Keys, work, options...); ran || err != nil {
		return nil, err
	}
	return fields{"refused": true}, nil
}

func (t *task) count(ctx context.Context, c command) (fields, error) {
	var options []tallylock.AddOption
	if c.Amount != nil {
		options = append(options, tallylock.Amount(*c.Amount))
	}
	if c.TTLMs != nil {
		options = append(options, tallylock.TTL(ms(c.TTLMs)))
	}
	switch c.Op {
	case "quota":
		return nil, t.client.WithQuota(ctx, c.Counter, c.Key, c.ID, t.block, options...)
	case "add":
		return admission(t.client.Add(ctx, c.Counter, c.Key, c.ID, options...))
	case "confirm":
		if c.Amount != nil {
			confirmed, err := t.client.ConfirmAmount(ctx, c.Counter, c.Key, c.ID, *c.Amount)
			return fields{"confirmed": confirmed}, err
		}
		confirmed, err := t.client.Confirm(ctx, c.Counter, c.Key, c.ID)
		return fields{"confirmed": confirmed}, err
	case "remove":
		removed, err := t.client.Remove(ctx, c.Counter, c.Key, c.ID)
		return fields{"removed": removed}, err
	case "addAll":
		var adds []tallylock.Addition
		for _, id := range c.Keys {
			adds = append(adds, tallylock.Addition{Counter: c.Counter, Key: c.Key, ID: id})
		}
		admitted, results, err := t.client.AddAll(ctx, adds...)
		return fields{"admitted": admitted, "results": len(results)}, err
	case "resize":
		return admission(t.client.Resize(ctx, c.Counter, c.Key, c.ID, *c.Amount))
	case "setLimit":
		if c.Plan != "" {
			return usage(t.client.SetPlan(ctx, c.Counter, c.Key, c.Plan))
		} else if c.Limit != nil {
			return usage(t.client.SetLimit(ctx, c.Counter, c.Key, *c.Limit))
		}
		return usage(t.client.ClearLimit(ctx, c.Counter, c.Key))
	case "keys":
		keys := []string{}
		for each, err := range t.client.Keys(ctx, c.Counter) {
			if err != nil {
				return nil, err
			}
			keys = append(keys, each.Key)
		}
		return fields{"keys": keys}, nil
	case "get":
		if c.At != nil {
			return usage(t.client.Get(ctx, c.Counter, c.Key, tallylock.At(*c.At)))
		}
		return usage(t.client.Get(ctx, c.Counter, c.Key))
	case "entries":
		ids := []string{}
		for entry, err := range t.client.Entries(ctx, c.Counter, c.Key) {
			if err != nil {
				return nil, err
			}
			ids = append(ids, entry.ID)
		}
		return fields{"ids": ids}, nil
	case "increment":
		return nil, t.client.Increment(ctx, c.Counter, c.Key, *c.Amount)
	case "next":
		first, err := t.client.Next(ctx, c.Counter, c.Key, *c.Amount)
		return fields{"first": first}, err
	}
	return nil, fmt.Errorf("unknown command %s", c.Op)
}

func admission(a tallylock.Admission, err error) (fields, error) {
	return fields{"admitted": a.Admitted, "used": a.Used, "limit": a.Limit, "nearLimit": a.NearLimit, "resetsInMs": inMs(a.ResetsIn)}, err
}

func usage(u tallylock.Usage, err error) (fields, error) {
	return fields{"used": u.Used, "limit": u.Limit, "plan": u.Plan, "resetsInMs": inMs(u.ResetsIn)}, err
}

func granted(ctx context.Context) fields {
	hold := tallylock.HoldFrom(ctx)
	var keys []string
	for _, grant := range hold.Grants {
		keys = append(keys, grant.Key)
	}
	first := hold.Grants[0]
	return fields{"owner": hold.Owner, "keys": keys, "token": hold.FencingToken(), "value": first.Value,
		"depth": first.Depth, "mode": first.Mode, "unclean": first.Unclean != nil}
}

func describe(err error) fields {
	answer := fields{"error": "other", "message": err.Error()}
	if code := tallylock.CodeOf(err); code != "" {
		answer["error"] = code
	}
	switch e := err.(type) {
	case *tallylock.BusyError:
		if len(e.Holders) > 0 {
			answer["holder"] = e.Holders[0].Owner
		}
	case *tallylock.TooSoonError:
		answer["retryAfterMs"] = e.RetryAfter.Milliseconds()
	case *tallylock.DeadlockError:
		answer["steps"] = len(e.Cycle)
	case *tallylock.LostError:
		answer["reason"] = e.Reason
	case *tallylock.LimitError:
		answer["used"], answer["limit"] = e.Used, e.Limit
	case *tallylock.UnreachableError:
		answer["address"] = e.Address
	case *tallylock.TooOldError:
		answer["address"] = e.Address
	}
	return answer
}

func inMs(duration *time.Duration) any {
	if duration == nil {
		return nil
	}
	return duration.Milliseconds()
}

func ms(count *int64) time.Duration { return time.Duration(*count) * time.Millisecond }
