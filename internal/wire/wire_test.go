package wire

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"
)

// fill sets every field, so that one which Code forgets shows in a round trip.
func fill(v reflect.Value) {
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i))
		}
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i))
		}
	case reflect.Bool:
		v.SetBool(true)
	case reflect.String:
		v.SetString("text")
	case reflect.Int, reflect.Int64:
		v.SetInt(1)
	default:
		v.SetUint(1)
	}
}

func samples() (envelopes []*Envelope) {
	for _, m := range slices.Concat(toGLM, toMember) {
		message := reflect.New(reflect.TypeOf(m).Elem())
		fill(message.Elem())
		envelopes = append(envelopes, &Envelope{1, 2, 3, 4, 5, message.Interface().(Message)})
	}
	return envelopes
}

func TestEveryFieldSurvivesTheWire(t *testing.T) {
	for i, sent := range samples() {
		payload := encode(sent)
		if got, err := Decode(payload); err != nil || !reflect.DeepEqual(&got, sent) {
			t.Errorf("sent %+v, got %+v, %v", sent.Message, got, err)
		}
		if ForGLM(payload) != (i < len(toGLM)) {
			t.Errorf("%T is routed wrongly", sent.Message)
		}
	}
}

func TestUnknownVersionIsRefusedByName(t *testing.T) {
	payload := encode(samples()[0])
	payload[0] = 7
	if _, err := Decode(payload); err == nil || !strings.Contains(err.Error(), "version 7") {
		t.Errorf("got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, e := range samples() {
		f.Add(encode(e))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		e, err := Decode(payload)
		if err != nil {
			return
		}
		encoded := encode(&e)
		if again, err := Decode(encoded); err != nil || !bytes.Equal(encode(&again), encoded) {
			t.Errorf("%+v does not survive a round trip: %v", e.Message, err)
		}
	})
}

// recorder is a Transport that keeps the last payload.
type recorder struct{ payload []byte }

func (r *recorder) Send(_ string, payload []byte) { r.payload = bytes.Clone(payload) }

func encode(e *Envelope) []byte {
	var r recorder
	e.Send(&r, "")
	return r.payload
}
