package rpc

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

const typeURLPrefix = "type.bebop.sh/"

var discoveryMethod = NewUnaryMethod[Raw, rpcmsg.DiscoveryResponse](
	reservedService, "discovery", discoveryID, "bebop.Empty", "bebop.DiscoveryResponse")

// methods returns the registered methods in the order of their paths, with the
// protocol's own, whose service is "_bebop".
func (s *Server) methods() []*Method {
	var methods []*Method
	for _, h := range *s.handlers.Load() {
		methods = append(methods, h.method)
	}
	slices.SortFunc(methods, func(a, b *Method) int {
		return cmp.Or(cmp.Compare(a.Service, b.Service), cmp.Compare(a.Name, b.Name))
	})
	return methods
}

func (s *Server) discover(context.Context, *Raw) (*rpcmsg.DiscoveryResponse, error) {
	var services []rpcmsg.ServiceInfo
	for _, m := range s.methods() {
		if m.Service == reservedService {
			continue
		}
		if len(services) == 0 || services[len(services)-1].Name != m.Service {
			services = append(services, rpcmsg.ServiceInfo{Name: m.Service})
		}
		service := &services[len(services)-1]
		service.Methods = append(service.Methods, rpcmsg.MethodInfo{
			Name: m.Name, MethodID: m.ID, MethodType: rpcmsg.MethodType(m.Type),
			RequestTypeURL: typeURLPrefix + m.Request, ResponseTypeURL: typeURLPrefix + m.Response,
		})
	}
	return &rpcmsg.DiscoveryResponse{Services: services}, nil
}

// Discover asks the server for its methods.
func (c *Client) Discover(ctx context.Context, opts ...CallOption) ([]*Method, error) {
	response, err := discoveryMethod.Call(ctx, c, new(Raw), append([]CallOption{WithRetry()}, opts...)...)
	if err != nil {
		return nil, err
	}
	typeName := func(url string) string { return strings.Clone(url[strings.LastIndexByte(url, '/')+1:]) }
	var methods []*Method
	for _, service := range response.Services {
		for _, m := range service.Methods {
			methods = append(methods, &Method{
				Service: strings.Clone(service.Name), Name: strings.Clone(m.Name), ID: m.MethodID, Type: MethodType(m.MethodType),
				Request: typeName(m.RequestTypeURL), Response: typeName(m.ResponseTypeURL),
			})
		}
	}
	return methods, nil
}
