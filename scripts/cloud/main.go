// Stand-ins for Cloud Storage and Pub/Sub, in one program so that their libraries are compiled once.
//
// Usage: google STORAGE_PORT PUBSUB_PORT
package main

import (
	"bufio"
	"fmt"
	"log"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/textproto"
	"os"

	"cloud.google.com/go/pubsub/v2/pstest"
	"github.com/fsouza/fake-gcs-server/fakestorage"
)

// batch carries out each request of a batch. fake-gcs-server only pretends to, and Beam renames and
// deletes through batches.
func batch(storage http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
		requests, answers := multipart.NewReader(r.Body, parameters["boundary"]), multipart.NewWriter(w)
		w.Header().Set("Content-Type", "multipart/mixed; boundary="+answers.Boundary())
		defer answers.Close()
		for part, end := requests.NextPart(); end == nil; part, end = requests.NextPart() {
			recorder := httptest.NewRecorder()
			if request, err := http.ReadRequest(bufio.NewReader(part)); err != nil {
				http.Error(recorder, err.Error(), http.StatusBadRequest)
			} else {
				storage.ServeHTTP(recorder, request)
			}
			answer, _ := answers.CreatePart(textproto.MIMEHeader{"Content-Type": {"application/http"}})
			fmt.Fprintf(answer, "HTTP/1.1 %d %s\r\nContent-Type: application/json\r\n\r\n%s",
				recorder.Code, http.StatusText(recorder.Code), recorder.Body)
		}
	}
}

func main() {
	address := "127.0.0.1:" + os.Args[1]
	pstest.NewServerWithAddress("127.0.0.1:" + os.Args[2])
	options := fakestorage.Options{NoListener: true, ExternalURL: "http://" + address, PublicHost: address}
	storage, err := fakestorage.NewServerWithOptions(options)
	if err != nil {
		log.Fatal(err)
	}
	routes := http.NewServeMux()
	routes.Handle("/batch/storage/v1", batch(storage.HTTPHandler()))
	routes.Handle("/", storage.HTTPHandler())
	log.Fatal(http.ListenAndServe(address, routes))
}
