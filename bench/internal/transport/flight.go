package transport

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
	"github.com/apache/arrow-go/v18/arrow/flight"
	"github.com/apache/arrow-go/v18/arrow/ipc"
	"github.com/apache/arrow-go/v18/arrow/memory"
	"google.golang.org/grpc"
)

// Arrow Flight runs over tuned gRPC. A shard is a record batch of one uint16
// column, which is a view of the mapping.

var shardSchema = arrow.NewSchema([]arrow.Field{{Name: "data", Type: arrow.PrimitiveTypes.Uint16}}, nil)

type flightServer struct {
	flight.BaseFlightServer
	job *job
}

func serveFlight(j *job, l listener) error {
	server := grpcSetup{tuned: true}.newServer(j)
	flight.RegisterFlightServiceServer(server, &flightServer{job: j})
	return server.Serve(l)
}

func (s *flightServer) DoGet(ticket *flight.Ticket, stream flight.FlightService_DoGetServer) (err error) {
	w := flight.NewRecordWriter(stream, ipc.WithSchema(shardSchema))
	for i := 0; i < int(binary.LittleEndian.Uint64(ticket.Ticket)) && err == nil; i++ {
		rows := s.job.Size / 2
		data := array.NewData(arrow.PrimitiveTypes.Uint16, rows, []*memory.Buffer{nil, memory.NewBufferBytes(s.job.payload(i))}, nil, 0, 0)
		err = w.Write(array.NewRecordBatch(shardSchema, []arrow.Array{array.NewUint16Data(data)}, int64(rows)))
	}
	return errors.Join(err, w.Close())
}

type flightClient struct {
	*grpc.ClientConn
	client flight.Client
}

func dialFlight(j *job, address string) (client, error) {
	conn, err := grpcSetup{tuned: true}.connect(j, address)
	if err != nil {
		return nil, err
	}
	return &flightClient{conn, flight.NewClientFromConn(conn, nil)}, nil
}

func (c *flightClient) stream(n int, got func([]byte)) error {
	stream, err := c.client.DoGet(context.Background(), &flight.Ticket{Ticket: binary.LittleEndian.AppendUint64(nil, uint64(n))})
	if err != nil {
		return err
	}
	r, err := flight.NewRecordReader(stream)
	if err != nil {
		return err
	}
	defer r.Release()
	for r.Next() {
		got(r.RecordBatch().Column(0).Data().Buffers()[1].Bytes())
	}
	return r.Err()
}

func (*flightClient) caller() func([]byte) ([]byte, error) {
	return func([]byte) ([]byte, error) { return nil, errors.ErrUnsupported }
}
