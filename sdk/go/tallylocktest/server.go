// Package tallylocktest runs a real store and sidecar for an app's tests, through `tallylock dev`.
// The command is TALLYLOCK_BIN, or else tallylock on the path.
package tallylocktest

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"tallylock.dev/tallylock"
)

const startTimeout = 2 * time.Minute

// Server is one `tallylock dev`, on free ports.
type Server struct {
	Address string
	Client  *tallylock.Client

	t         testing.TB
	manifests []string
	port      int
	process   *exec.Cmd
}

// Start runs a server with these manifest files or folders, until the test ends.
func Start(t testing.TB, manifests ...string) *Server {
	t.Helper()
	s := &Server{t: t, manifests: manifests}
	t.Cleanup(s.stop)
	s.check(s.start())
	s.Address = fmt.Sprintf("127.0.0.1:%d", s.port)
	var err error
	s.Client, err = tallylock.New(s.Address)
	s.check(err)
	t.Cleanup(func() { _ = s.Client.Close() })
	return s
}

// Lose takes the key from whoever holds it, so that they see a loss.
func (s *Server) Lose(lock, key string) {
	s.t.Helper()
	state, err := s.Client.Inspect(s.t.Context(), lock, key)
	s.check(err)
	if len(state.Holders) == 0 {
		s.t.Fatalf("nobody holds key %q of Lock %q", key, lock)
	}
	for _, holder := range state.Holders {
		_, err := s.Client.Revoke(s.t.Context(), lock, key, holder.FencingToken, "a test caused a loss")
		s.check(err)
	}
}

// Reset forgets every hold and count, by a restart at the same address.
func (s *Server) Reset() {
	s.t.Helper()
	s.stop()
	s.check(s.start())
}

func (s *Server) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *Server) start() error {
	args := []string{"dev", fmt.Sprint("--grpc-port=", s.port), "--http-port=0", "--admin-port=0",
		"--peer-port=0", "--store-port=0", "--log-format=json"}
	for _, path := range s.manifests {
		args = append(args, "--file="+path)
	}
	process := exec.Command(cmp.Or(os.Getenv("TALLYLOCK_BIN"), "tallylock"), args...)
	// Each flag has a variable, and the app's own settings are not meant for this server.
	process.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "TALLYLOCK_")
	})
	output, err := process.StdoutPipe()
	if err != nil {
		return err
	}
	process.Stderr = process.Stdout
	if err := process.Start(); err != nil {
		return fmt.Errorf("put tallylock on the path, or set TALLYLOCK_BIN: %w", err)
	}
	s.process = process
	defer time.AfterFunc(startTimeout, func() { _ = process.Process.Kill() }).Stop()

	var log strings.Builder
	for lines := bufio.NewScanner(output); lines.Scan(); log.WriteString(lines.Text() + "\n") {
		var line struct {
			Msg   string
			Ports struct{ GRPC int }
		}
		if json.Unmarshal(lines.Bytes(), &line) == nil && line.Msg == "ready" {
			s.port = line.Ports.GRPC
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return nil
		}
	}
	return fmt.Errorf("tallylock dev did not start:\n%s", log.String())
}

func (s *Server) stop() {
	if s.process != nil {
		_ = s.process.Process.Kill()
		_ = s.process.Wait()
		s.process = nil
	}
}
