package tallylock

import (
	"context"
	"errors"
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"tallylock.dev/tallylock/internal/pb"
)

// Forever, as a [Wait], lasts until the context ends.
const Forever = time.Duration(math.MaxInt64)

const defaultWait = 30 * time.Second

type lockCall struct {
	request *pb.HoldRequest
	wait    time.Duration
}

// A LockOption is a setting of one call for a lock.
type LockOption func(*lockCall)

// Wait sets how long to wait in line: 30 s by default, and 0 for one try.
func Wait(wait time.Duration) LockOption {
	return func(c *lockCall) { c.wait = wait }
}

// Shared lets other readers hold the keys too.
func Shared() LockOption {
	return func(c *lockCall) { c.request.Mode = pb.LockMode_LOCK_MODE_SHARED }
}

// Permits sets how many of a semaphore's permits to take.
func Permits(permits int64) LockOption {
	return func(c *lockCall) { c.request.Permits = &permits }
}

// Group names one of a semaphore's groupPermits.
func Group(group string) LockOption {
	return func(c *lockCall) { c.request.Group = group }
}

// Priority, from 0 to 100, moves the call ahead in line.
func Priority(priority int32) LockOption {
	return func(c *lockCall) { c.request.Priority = priority }
}

// As sets the owner, in place of that of the context.
func As(owner string) LockOption {
	return func(c *lockCall) { c.request.Owner = owner }
}

// NotReentrant makes the hold an ownership of its own, so that parallel branches of one owner
// exclude each other.
func NotReentrant() LockOption {
	return func(c *lockCall) { c.request.Reentrant = proto.Bool(false) }
}

// WithLock runs work while it holds the key. A loss cancels the context of work, and is returned as
// a [*LostError] whatever work returns. [HoldFrom] gives the hold.
func (c *Client) WithLock(
	ctx context.Context, lock, key string, work func(context.Context) error, options ...LockOption,
) error {
	return c.WithLocks(ctx, lock, []string{key}, work, options...)
}

// WithLocks is [Client.WithLock] for keys that are granted all together or not at all.
func (c *Client) WithLocks(
	ctx context.Context, lock string, keys []string, work func(context.Context) error, options ...LockOption,
) error {
	hold, err := c.Lock(ctx, lock, keys, options...)
	if err != nil {
		return err
	}
	return hold.run(hold.Context(), work)
}

// TryWithLock is [Client.WithLock] with one try by default. If the key is busy or closed, work does
// not run, and that is no error.
func (c *Client) TryWithLock(
	ctx context.Context, lock, key string, work func(context.Context) error, options ...LockOption,
) (ran bool, err error) {
	return c.TryWithLocks(ctx, lock, []string{key}, work, options...)
}

// TryWithLocks is [Client.TryWithLock] for keys that are granted all together or not at all.
func (c *Client) TryWithLocks(
	ctx context.Context, lock string, keys []string, work func(context.Context) error, options ...LockOption,
) (ran bool, err error) {
	hold, err := c.Lock(ctx, lock, keys, append([]LockOption{Wait(0)}, options...)...)
	switch {
	case CodeOf(err) == CodeBusy || CodeOf(err) == CodeTooSoon:
		return false, nil
	case err != nil:
		return false, err
	}
	return true, hold.run(hold.Context(), work)
}

// Lock takes a hold that lasts until [Hold.Release]. The end of ctx cancels the wait, and later the
// hold's context, but releases nothing: the work may not have stopped yet.
func (c *Client) Lock(ctx context.Context, lock string, keys []string, options ...LockOption) (*Hold, error) {
	request := &pb.HoldRequest{Lock: lock, Keys: keys, ExplicitRelease: true}
	settings := lockCall{request, defaultWait}
	for _, option := range options {
		option(&settings)
	}
	if settings.wait < 0 {
		return nil, invalid("the wait is %v; give 0 or more", settings.wait)
	}

	around := scopeOf(ctx)
	if request.Owner == "" {
		// Chosen here, so that a retry on a restarted sidecar asks as the same owner.
		request.Owner = ownerOrFresh(around.owner)
	}
	inside := &scope{owner: request.Owner, traceparent: around.traceparent}
	var outer *Hold
	if around.owner == request.Owner {
		nearest, lost := around.holdsAround()
		if lost != nil {
			return nil, lost.Err()
		}
		outer, inside.enclosing, request.Enclosing = nearest, around.enclosing, around.enclosing
	}
	switch {
	case outer == nil:
	case outer == around.hold && outer.client.address == c.address:
		request.Within = outer.ID
	case request.Enclosing == "":
		// Another sidecar may serve another store, where Within would count as ended. And a scope
		// without a hold of its own may outlast the release of the one around it.
		request.Enclosing = outer.ID
	}
	return c.acquire(ctx, settings, inside, outer)
}

// run releases the hold after work, also if that panics.
func (h *Hold) run(ctx context.Context, work func(context.Context) error) (err error) {
	succeeded := false
	defer func() {
		if !succeeded {
			h.dropValue()
		}
		released := h.Release()
		var loss *LostError
		switch {
		case err == nil:
			err = released
		case errors.As(released, &loss) && !errors.Is(err, loss):
			// The loss matters more to the caller than whatever the work made of it.
			err = &LostError{loss.Lock, loss.Keys, loss.Reason, err}
		}
	}()
	err = work(ctx)
	succeeded = err == nil
	return err
}
