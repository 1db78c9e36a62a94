package sandbox

import (
	"fmt"
	"slices"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/ast"
)

// The guards are globals with names that Lua cannot spell, and a block has no way to the table of globals.
const (
	guardConcat  = "(concat)"
	guardTable   = "(table)"
	guardClosure = "(closure)"
	guardObject  = "(object)"
	guardKey     = "(key)"
	guardField   = "(field)"
)

// What gopher-lua allocates, roughly, in bytes.
const (
	slotCost    = 48 // an array's element, with the copies that growing leaves behind
	tableCost   = 2048
	closureCost = 512
)

const maxNesting = 200

// rewriter puts guards into a block's tree.
type rewriter struct{ depth int }

func (r *rewriter) enter() {
	if r.depth++; r.depth > maxNesting {
		panic(fmt.Sprintf("nested deeper than the limit of %d", maxNesting))
	}
}

func guard(name string, at ast.PositionHolder, args ...ast.Expr) ast.Expr {
	f := &ast.IdentExpr{Value: name}
	call := &ast.FuncCallExpr{Func: f, Args: args, AdjustRet: true}
	for _, node := range []ast.PositionHolder{f, call} {
		node.SetLine(at.Line())
		node.SetLastLine(at.LastLine())
	}
	return call
}

func (r *rewriter) block(stmts []ast.Stmt) (out []ast.Stmt) {
	r.enter()
	for _, s := range stmts {
		if f := namedFunction(s); f != nil { // it must stay where it is, to see its own name
			f.Stmts = r.block(f.Stmts)
			out = append(out, &ast.FuncCallStmt{Expr: guard(guardClosure, s)})
		} else {
			r.statement(s)
		}
		out = append(out, s)
	}
	r.depth--
	return out
}

func namedFunction(s ast.Stmt) (f *ast.FunctionExpr) {
	switch s := s.(type) {
	case *ast.FuncDefStmt:
		f = s.Func
	case *ast.LocalAssignStmt:
		if len(s.Names) == 1 && len(s.Exprs) == 1 {
			f, _ = s.Exprs[0].(*ast.FunctionExpr)
		}
	}
	return f
}

func (r *rewriter) statement(s ast.Stmt) {
	switch s := s.(type) {
	case *ast.AssignStmt:
		r.list(s.Lhs)
		r.list(s.Rhs)
		for _, target := range s.Lhs {
			if e, ok := target.(*ast.AttrGetExpr); ok {
				e.Object, e.Key = guard(guardObject, s, e.Object), guard(guardKey, s, e.Key)
			}
		}
	case *ast.LocalAssignStmt:
		r.list(s.Exprs)
	case *ast.FuncCallStmt:
		r.each(&s.Expr)
	case *ast.ReturnStmt:
		r.list(s.Exprs)
	case *ast.DoBlockStmt:
		s.Stmts = r.block(s.Stmts)
	case *ast.WhileStmt:
		r.each(&s.Condition)
		s.Stmts = r.block(s.Stmts)
	case *ast.RepeatStmt:
		r.each(&s.Condition)
		s.Stmts = r.block(s.Stmts)
	case *ast.IfStmt:
		r.each(&s.Condition)
		s.Then, s.Else = r.block(s.Then), r.block(s.Else)
	case *ast.NumberForStmt:
		r.each(&s.Init, &s.Limit, &s.Step)
		s.Stmts = r.block(s.Stmts)
	case *ast.GenericForStmt:
		r.list(s.Exprs)
		s.Stmts = r.block(s.Stmts)
	}
}

func (r *rewriter) list(exprs []ast.Expr) {
	for i := range exprs {
		r.each(&exprs[i])
	}
}

func (r *rewriter) each(exprs ...*ast.Expr) {
	r.enter()
	for _, e := range exprs {
		*e = r.expression(*e)
	}
	r.depth--
}

func (r *rewriter) expression(e ast.Expr) ast.Expr {
	switch e := e.(type) {
	case *ast.StringConcatOpExpr:
		r.each(&e.Lhs, &e.Rhs)
		return guard(guardConcat, e, e.Lhs, e.Rhs)
	case *ast.FunctionExpr:
		e.Stmts = r.block(e.Stmts)
		return guard(guardClosure, e, e)
	case *ast.TableExpr:
		for _, f := range e.Fields {
			if r.each(&f.Key, &f.Value); f.Key != nil {
				f.Key = guard(guardField, e, f.Key)
			}
		}
		return guard(guardTable, e, e)
	case *ast.FuncCallExpr:
		r.each(&e.Func, &e.Receiver)
		r.list(e.Args)
	case *ast.AttrGetExpr:
		r.each(&e.Object, &e.Key)
	case *ast.LogicalOpExpr:
		r.each(&e.Lhs, &e.Rhs)
	case *ast.RelationalOpExpr:
		translateKind(e)
		r.each(&e.Lhs, &e.Rhs)
	case *ast.ArithmeticOpExpr:
		r.each(&e.Lhs, &e.Rhs)
	case *ast.UnaryMinusOpExpr:
		r.each(&e.Expr)
	case *ast.UnaryNotOpExpr:
		r.each(&e.Expr)
	case *ast.UnaryLenOpExpr:
		r.each(&e.Expr)
	}
	return e
}

// translateKind makes a comparison of target.kind with one of the reference
// compiler's two words of its own come out as it does there.
func translateKind(e *ast.RelationalOpExpr) {
	a, b := e.Lhs, e.Rhs
	if _, literalFirst := a.(*ast.StringExpr); literalFirst {
		a, b = b, a
	}
	field, isField := a.(*ast.AttrGetExpr)
	word, isWord := b.(*ast.StringExpr)
	if !isField || !isWord || e.Operator != "==" && e.Operator != "~=" {
		return
	}
	object, isName := field.Object.(*ast.IdentExpr)
	key, isText := field.Key.(*ast.StringExpr)
	if !isName || !isText || object.Value != "target" || key.Value != "kind" {
		return
	}
	switch word.Value {
	case "enum_member":
		word.Value = "member"
	case "definition": // only a definition has a def_kind, which equals its kind
		word.Value = "def_kind"
		defKind := *field
		defKind.Key = word
		e.Lhs, e.Rhs = field, &defKind
	}
}

func (m *machine) concat() int {
	operands := []lua.LValue{m.Get(1), m.Get(2)}
	if i := slices.IndexFunc(operands, func(v lua.LValue) bool { return !lua.LVCanConvToString(v) }); i >= 0 {
		m.RaiseError("attempt to concatenate a %s value", operands[i].Type())
	}
	a, b := lua.LVAsString(operands[0]), lua.LVAsString(operands[1])
	m.charge(float64(len(a) + len(b)))
	return m.results(lua.LString(a + b))
}

// newTable is charged afterwards: a constructor holds no more than its source and the registers do.
func (m *machine) newTable() int {
	t := m.CheckTable(1)
	m.charge(tableCost)
	m.slots[t] = 0
	m.grow(t, lua.LNumber(t.Len()))
	return m.results(t)
}

func (m *machine) newClosure() int {
	cost := closureCost
	if f, ok := m.Get(1).(*lua.LFunction); ok {
		cost += slotCost * len(f.Upvalues)
	}
	m.charge(float64(cost))
	return m.results(m.Get(1))
}

// assignTo and assignAt see the two halves of t[k] = v, in that order.
func (m *machine) assignTo() int {
	m.assigned = append(m.assigned, m.Get(1))
	return m.results(m.Get(1))
}

func (m *machine) assignAt() int {
	last := len(m.assigned) - 1
	if t, ok := m.assigned[last].(*lua.LTable); ok {
		m.grow(t, m.Get(1))
	}
	m.assigned = m.assigned[:last]
	return m.results(m.Get(1))
}

// newField sees the k of {[k] = v}.
func (m *machine) newField() int {
	m.charge(slotCost * float64(max(arrayIndex(m.Get(1)), 1)))
	return m.results(m.Get(1))
}

// grow charges for setting a key, since gopher-lua fills a table's array all the way up to an index.
func (m *machine) grow(t *lua.LTable, key lua.LValue) {
	if _, seen := m.slots[t]; !seen { // an earlier run, or a library function, paid for what it holds
		m.slots[t] = t.Len()
	}
	if n := arrayIndex(key); n > m.slots[t] {
		m.charge(float64(n-m.slots[t]) * slotCost)
		m.slots[t] = n
	}
}

// arrayIndex returns 0 for a key that gopher-lua hashes.
func arrayIndex(key lua.LValue) int {
	if n, ok := key.(lua.LNumber); ok && n >= 1 && n < lua.LNumber(lua.MaxArrayIndex) && n == lua.LNumber(int(n)) {
		return int(n)
	}
	return 0
}
