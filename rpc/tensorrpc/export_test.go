package tensorrpc

// A test cannot connect as another user.
var MayRead = mayRead

var AfterFolderWrite = &afterFolderWrite
