package tallylock

import (
	"context"
	"errors"
	"os"
	"time"
)

// Candidate describes this process in an election. Its zero value will do.
type Candidate struct {
	// Name is what watchers see in front of the / in the leader's owner: the host name by default.
	Name string
	// OnError hears of each lost term and each passing failure, after which the campaign goes on.
	OnError func(error)
}

// Lead stands for election, and runs work for each term as leader. A lost term cancels the context
// of work, and Lead stands again. It returns when work does so of its own accord, or when ctx ends.
func (c *Client) Lead(ctx context.Context, lock, key string, me Candidate, work func(context.Context) error) error {
	if me.Name == "" {
		host, _ := os.Hostname()
		me.Name = host[:min(len(host), 64)]
	}
	for {
		// An owner for each term: candidates that share a trace must not re-enter.
		hold, err := c.Lock(ctx, lock, []string{key}, As(me.Name+"/"+freshID()[:12]), Wait(Forever))
		pause := time.Second
		var closed *TooSoonError
		switch code := CodeOf(err); {
		case err == nil:
			// The locks that the leader takes do not inherit its owner.
			term := context.WithValue(hold.Context(), scopeKey{}, ctx.Value(scopeKey{}))
			if err = hold.run(term, work); hold.Err() == nil {
				return err
			}
			pause = 0
		case errors.As(err, &closed):
			pause = min(max(closed.RetryAfter, pause), time.Minute)
		case code != CodeLost && code != CodeUnavailable && code != CodeDeadlineExceeded && code != CodeResourceExhausted:
			// It will not mend itself, as with a Lock that is not declared.
			return err
		}
		if me.OnError != nil {
			me.OnError(err)
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}
