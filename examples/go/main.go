// Takes a key as the owner that a W3C traceparent names, and releases it.
//
//	go generate
//	TRACEPARENT=00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01 go run . orders order-1042
//
// A service would pass on the traceparent header of the request that it is serving.
package main

//go:generate ../../node_modules/.bin/buf generate ../.. --template buf.gen.yaml --path ../../proto/tallylock

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "tallylock-example/gen/tallylock/v1"
)

const busyExitCode = 75

var errRefused = errors.New("the key was not granted")

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: go run . LOCK KEY")
		os.Exit(2)
	}
	err := reenter(os.Args[1], os.Args[2])
	if errors.Is(err, errRefused) {
		os.Exit(busyExitCode)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func reenter(lock, key string) error {
	address := cmp.Or(os.Getenv("TALLYLOCK_ADDRESS"), "127.0.0.1:7420")
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	locks := pb.NewLockServiceClient(conn)

	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	if traceparent := os.Getenv("TRACEPARENT"); traceparent != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "traceparent", traceparent)
	}

	reply, err := locks.Acquire(ctx, &pb.AcquireRequest{
		Lock:      lock,
		Keys:      []string{key},
		Ttl:       durationpb.New(30 * time.Second),
		RequestId: rand.Text(),
	})
	if err != nil {
		return err
	}
	if reply.Status != pb.AcquireStatus_ACQUIRE_STATUS_GRANTED {
		fmt.Print(reply.Status)
		for _, holder := range reply.Holders {
			fmt.Print(" ", holder.Owner)
		}
		fmt.Println()
		return errRefused
	}

	grant := reply.Grants[0]
	fmt.Printf("granted: owner %s, depth %d, token %d\n", reply.Owner, grant.Depth, grant.FencingToken)

	released, err := locks.Release(ctx, &pb.ReleaseRequest{Hold: reply.Hold})
	if err != nil {
		return err
	}
	fmt.Println(released.Status)
	if released.Status == pb.ReleaseStatus_RELEASE_STATUS_LOST {
		return errors.New("somebody may have come between: roll back")
	}
	return nil
}
