package tallylock

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"
)

// A scope is a piece of work with an owner. A goroutine can keep its context for longer. Were it to
// keep the owner as well, unrelated tasks would re-enter each other's locks. So a scope ends.
type scope struct {
	owner string
	hold  *Hold
	// enclosing is the hold under which another service made the request that is being served.
	enclosing string
	// served is set for a request, whose headers alone say which hold is around it.
	served      bool
	traceparent string
	// traceID is the trace that was active on entry. Under another one, the scope does not apply.
	traceID trace.TraceID
	parent  *scope
	ended   atomic.Bool
}

type scopeKey struct{}

// Owner gives the owner that a call with this context would use. If that is "", each call gets a
// fresh one.
func Owner(ctx context.Context) string {
	return scopeOf(ctx).owner
}

// WithOwner runs work as this owner, until it returns.
func WithOwner(ctx context.Context, owner string, work func(context.Context) error) error {
	if owner == "" {
		return invalid("the owner is empty; give a name")
	}
	s := &scope{owner: owner}
	if around := scopeOf(ctx); around.owner == owner {
		s.enclosing = around.enclosing
	}
	defer s.ended.Store(true)
	return work(s.enter(ctx))
}

// HoldFrom gives the hold of the innermost [Client.WithLock], or nil if there is none.
func HoldFrom(ctx context.Context) *Hold {
	hold, _ := ctx.Value(holdKey{}).(*Hold)
	return hold
}

type holdKey struct{}

func (s *scope) enter(ctx context.Context) context.Context {
	s.traceID = trace.SpanContextFromContext(ctx).TraceID()
	s.parent, _ = ctx.Value(scopeKey{}).(*scope)
	return context.WithValue(ctx, scopeKey{}, s)
}

// holdsAround gives the innermost hold under which the scope's owner is at work, and the innermost
// that is known to be lost. Either may be nil.
func (s *scope) holdsAround() (nearest, lost *Hold) {
	for around := s; around != nil && around.owner == s.owner; around = around.parent {
		switch {
		case around.ended.Load():
		case around.served:
			return nearest, nil
		case around.hold != nil:
			nearest = cmp.Or(nearest, around.hold)
			if around.hold.Err() != nil {
				return nearest, around.hold
			}
		}
	}
	return nearest, nil
}

// scopeOf gives an empty scope if there is no owner.
func scopeOf(ctx context.Context) *scope {
	span := trace.SpanFromContext(ctx)
	traceID := span.SpanContext().TraceID()
	traced := &scope{}
	if isLive(span) {
		traced.owner = traceID.String()
	}
	s, _ := ctx.Value(scopeKey{}).(*scope)
	if s == nil || traceID.IsValid() && s.traceID.IsValid() && traceID != s.traceID {
		return traced
	}
	for s.ended.Load() {
		// What is left over from one owner's work is not handed to another owner either.
		if s.parent == nil || s.parent.owner != s.owner {
			if span.IsRecording() {
				return traced
			}
			return &scope{}
		}
		s = s.parent
	}
	return s
}

// Only a sampled span tells that it has ended. IsRecording is also false for a live unsampled one.
func isLive(span trace.Span) bool {
	sampled, tells := span.(interface{ EndTime() time.Time })
	return span.SpanContext().IsValid() && (!tells || sampled.EndTime().IsZero())
}

func traceparent(ctx context.Context) string {
	if span := trace.SpanFromContext(ctx); isLive(span) {
		c := span.SpanContext()
		return fmt.Sprintf("00-%s-%s-%s", c.TraceID(), c.SpanID(), c.TraceFlags())
	}
	return scopeOf(ctx).traceparent
}

// freshID is shaped like a trace id, so that as an owner it can travel in a traceparent.
func freshID() string {
	var id [16]byte
	_, _ = rand.Read(id[:]) // It never fails.
	return hex.EncodeToString(id[:])
}

func ownerOrFresh(owner string) string { return cmp.Or(owner, freshID()) }
