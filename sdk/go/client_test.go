// What is Go's own. test/sdk has the behaviour that all clients share.
package tallylock_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
	"time"

	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"tallylock.dev/tallylock"
	"tallylock.dev/tallylock/tallylocktest"
)

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func nothing(context.Context) error { return nil }

func TestClient(t *testing.T) {
	dev := tallylocktest.Start(t, "../../examples/manifests")
	client, ctx := dev.Client, t.Context()
	state := func(key string) tallylock.KeyState { return must(client.Inspect(ctx, "orders", key)) }
	untilWaiters := func(t *testing.T, key string, count int) {
		for tries := 0; len(state(key).Waiters) != count; tries++ {
			if tries == 1500 {
				t.Fatalf("never %d waiters", count)
			}
			time.Sleep(20 * time.Millisecond)
		}
	}

	t.Run("a loss cancels the context, and is returned around the error of the work", func(t *testing.T) {
		err := client.WithLock(ctx, "orders", "lost", func(ctx context.Context) error {
			dev.Lose("orders", "lost")
			<-ctx.Done()
			equal(t, tallylock.CodeOf(context.Cause(ctx)), tallylock.CodeLost)
			return ctx.Err()
		})
		var loss *tallylock.LostError
		equal(t, errors.As(err, &loss) && loss.Reason == tallylock.Revoked, true)
		equal(t, errors.Is(err, context.Canceled), true)
	})

	t.Run("a cancelled holder keeps the key until its work has ended", func(t *testing.T) {
		cancelled, cancel := context.WithCancel(ctx)
		err := client.WithLock(cancelled, "orders", "kept", func(inner context.Context) error {
			cancel()
			<-inner.Done()
			equal(t, must(client.TryWithLock(ctx, "orders", "kept", nothing)), false)
			return tallylock.HoldFrom(inner).SetValue("done")
		})
		equal(t, err, nil)
		equal(t, *state("kept").Value, "done")
	})

	t.Run("a cancelled waiter leaves the line", func(t *testing.T) {
		hold := must(client.Lock(ctx, "orders", []string{"line"}))
		cancelled, cancel := context.WithCancel(ctx)
		outcome := make(chan error)
		go func() { outcome <- client.WithLock(cancelled, "orders", "line", nothing) }()
		untilWaiters(t, "line", 1)
		cancel()
		equal(t, <-outcome, context.Canceled)
		untilWaiters(t, "line", 0)
		equal(t, hold.Release(), nil)
		equal(t, hold.Release(), nil)
		equal(t, tallylock.CodeOf(hold.SetValue("late")), tallylock.CodeFailedPrecondition)
	})

	t.Run("a panic lets go of the lock and the quota, and stores nothing", func(t *testing.T) {
		defer func() {
			equal(t, recover(), any("broken"))
			equal(t, len(state("panic").Holders), 0)
			equal(t, state("panic").Value, nil)
			equal(t, must(client.Confirm(ctx, "seats", "panic", "ann")), false)
		}()
		_ = client.WithLock(ctx, "orders", "panic", func(ctx context.Context) error {
			equal(t, tallylock.HoldFrom(ctx).SetValue("half"), nil)
			return client.WithQuota(ctx, "seats", "panic", "ann", func(context.Context) error { panic("broken") })
		})
	})

	t.Run("work that succeeds is counted although its caller has gone", func(t *testing.T) {
		cancelled, cancel := context.WithCancel(ctx)
		equal(t, client.WithQuota(cancelled, "seats", "gone", "ann", func(context.Context) error {
			cancel()
			return nil
		}), nil)
		equal(t, must(client.RemoveReservation(ctx, "seats", "gone", "ann")), false)
		equal(t, must(client.Remove(ctx, "seats", "gone", "ann")), true)
	})

	t.Run("goroutines exclude each other", func(t *testing.T) {
		var all sync.WaitGroup
		for range 24 {
			all.Go(func() {
				equal(t, client.WithLock(ctx, "orders", "shared", func(ctx context.Context) error {
					hold, count := tallylock.HoldFrom(ctx), 0
					if value := hold.Grants[0].Value; value != nil {
						count = must(strconv.Atoi(*value))
					}
					return hold.SetValue(strconv.Itoa(count + 1))
				}), nil)
			})
		}
		all.Wait()
		equal(t, *state("shared").Value, "24")
	})

	t.Run("a context that outlives its hold has no owner", func(t *testing.T) {
		equal(t, tallylock.WithOwner(ctx, "outer", func(ctx context.Context) error {
			hold := must(client.Lock(ctx, "orders", []string{"left"}, tallylock.As("inner")))
			equal(t, tallylock.Owner(hold.Context()), "inner")
			equal(t, hold.Release(), nil)
			equal(t, tallylock.Owner(hold.Context()), "")
			return nil
		}), nil)
	})

	t.Run("a leader lends its owner to nobody, and resigns with its context", func(t *testing.T) {
		campaign, resign := context.WithCancel(ctx)
		err := client.Lead(campaign, "leaders", "web", tallylock.Candidate{Name: "web-1"}, func(ctx context.Context) error {
			equal(t, tallylock.HoldFrom(ctx).Owner[:6], "web-1/")
			equal(t, tallylock.Owner(ctx), "")
			resign()
			<-ctx.Done()
			return ctx.Err()
		})
		equal(t, err, context.Canceled)
		equal(t, len(must(client.Inspect(ctx, "leaders", "web")).Holders), 0)
	})

	t.Run("a key that is not UTF-8 is refused", func(t *testing.T) {
		equal(t, tallylock.CodeOf(client.WithLock(ctx, "orders", "\xff", nothing)), tallylock.CodeInvalidArgument)
		_, err := client.Get(ctx, "seats", "\xff")
		equal(t, tallylock.CodeOf(err), tallylock.CodeInvalidArgument)
	})

	t.Run("Reset forgets everything, and clients go on", func(t *testing.T) {
		equal(t, must(client.Add(ctx, "seats", "reset", "ann")).Used, 1)
		dev.Reset()
		equal(t, must(client.Get(ctx, "seats", "reset")).Used, 0)
	})
}

func TestMiddlewareEndsTheOwnerWithTheHandler(t *testing.T) {
	var kept context.Context
	handler := tallylock.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		kept = r.Context()
		equal(t, tallylock.Owner(kept), "job 1")
	}))
	request := httptest.NewRequest(http.MethodGet, "/", nil)
	request.Header.Set("tallylock-owner", "job%201")
	handler.ServeHTTP(httptest.NewRecorder(), request)
	equal(t, tallylock.Owner(kept), "")
}

// sampledSpan has the method by which the OpenTelemetry SDK's spans tell their end.
type sampledSpan struct {
	noop.Span
	end time.Time
}

func (s *sampledSpan) EndTime() time.Time { return s.end }
func (s *sampledSpan) SpanContext() trace.SpanContext {
	return trace.NewSpanContext(trace.SpanContextConfig{TraceID: trace.TraceID{1}, SpanID: trace.SpanID{1}})
}

func TestASpanIsTheOwnerUntilItEnds(t *testing.T) {
	span := &sampledSpan{}
	ctx := trace.ContextWithSpan(t.Context(), span)
	equal(t, tallylock.Owner(ctx), span.SpanContext().TraceID().String())
	span.end = time.Now()
	equal(t, tallylock.Owner(ctx), "")
}
