// The third service: it joins the caller's lock, and calls the next one under it.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"

	"tallylock.dev/tallylock"
)

func main() {
	client, err := tallylock.New("")
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("POST /{order}", func(w http.ResponseWriter, r *http.Request) {
		var answer string
		err := client.WithLock(r.Context(), "orders", r.PathValue("order"), func(ctx context.Context) error {
			grant := tallylock.HoldFrom(ctx).Grants[0]
			rest, err := callNext(ctx, r.URL.EscapedPath())
			answer = fmt.Sprintf("Go: depth %d, token %d\n%s", grant.Depth, grant.FencingToken, rest)
			return err
		})
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprint(w, answer)
	})

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", listener.Addr().(*net.TCPAddr).Port)
	log.Fatal(http.Serve(listener, tallylock.Middleware(http.DefaultServeMux)))
}

func callNext(ctx context.Context, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, os.Getenv("NEXT_URL")+path, nil)
	if err != nil {
		return nil, err
	}
	tallylock.SetOwnerHeaders(ctx, request.Header)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the next service answered %s", response.Status)
	}
	return io.ReadAll(response.Body)
}
