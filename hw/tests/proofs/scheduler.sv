// Take any window and any range of it. If every request that is Ok and has that window lies in the
// range, so does every fetch and delivery with that window, to the word. None is empty. The same
// holds of the transfers that leave for the network. What the network serves is marked, and never goes to the host.

wire [42:0] window = $anyconst;
wire [21:0] low = $anyconst, high = $anyconst;

function is_inside(input [42:0] its_window, input [21:0] first, input [21:0] length);
    is_inside = length != 0 && length <= `BUFFER_BYTES && (its_window != window || first >= low && first + length <= high);
endfunction

// A `Transfer` is a segment, or with `is_whole` all that is left of a request.
function is_sound(input [152:0] job, input is_whole, input may_zero);
    reg [42:0] its_window;
    reg [20:0] length;
    reg [19:0] first;
    reg [12:0] column;
    reg [23:0] line;
    reg [2:0] action;
    reg last;
    begin
        {column, line, first, length, its_window} = job[120:0];
        {last, action} = {job[146], job[142:140]};
        is_sound = may_zero && action == `Action_Zero || is_inside(its_window, first, length)
            && (is_whole ? last == (column + length <= 8192) : length <= 8192);
    end
endfunction

(* hierconn *) wire \dut.core.locator.full$q , \dut.core.reads.head$leave$valid , \dut.core.writes.head$leave$valid ,
    \dut.core.reads.queue$push$valid , \dut.core.reads.queue$pop$valid , \dut.core.reads.cut$leave$valid ,
    \dut.core.writes.queue$push$valid , \dut.core.writes.queue$pop$valid , \dut.core.writes.cut$leave$valid ;
(* hierconn *) wire [152:0] \dut.core.locator.held$q , \dut.core.reads.head$leave$item , \dut.core.writes.head$leave$item ,
    \dut.core.reads.queue$push$item , \dut.core.reads.queue$pop$item , \dut.core.reads.cut$leave$item ,
    \dut.core.writes.queue$push$item , \dut.core.writes.queue$pop$item , \dut.core.writes.cut$leave$item ;
wire [152:0] located = \dut.core.locator.held$q ;

function moves_data(input [2:0] status, input [2:0] action);
    moves_data = status == `Status_Ok && action != `Action_Barrier && action != `Action_Drain;
endfunction

always @* begin
    assume (low % 16 == 0 && high <= `BUFFER_BYTES);
    if (moves_data(request_status, request_action) && request_action != `Action_Zero)
        assume (is_inside(request_window, request_slice * `SLICE_BYTES, request_length));

    if (initiator_read_valid) assert (is_inside(initiator_read_window, initiator_read_first, initiator_read_length));
    if (initiator_write_valid && initiator_write_action != `Action_Zero) assert (is_inside(initiator_write_window, initiator_write_first, initiator_write_length));
    if (fetch_valid && !fetch_is_for_target) assert (fetch_words != 0 && is_inside(fetch_window, 16 * fetch_first, 16 * fetch_words - 15));
    if (delivery_valid && !delivery_is_for_target) assert (is_inside(delivery_window, delivery_first, delivery_length));

    // The queues are left free. The FIFO's proof shows that what comes out went in.
    if (\dut.core.reads.queue$push$valid ) assert (is_sound(\dut.core.reads.queue$push$item , 1, 0));
    if (\dut.core.reads.queue$pop$valid ) assume (is_sound(\dut.core.reads.queue$pop$item , 1, 0));
    if (\dut.core.writes.queue$push$valid ) assert (is_sound(\dut.core.writes.queue$push$item , 1, 1));
    if (\dut.core.writes.queue$pop$valid ) assume (is_sound(\dut.core.writes.queue$pop$item , 1, 1));

    // The induction needs these too.
    if (\dut.core.locator.full$q && moves_data(located[145:143], located[142:140])) assert (is_sound(located, 1, 1));
    if (\dut.core.reads.head$leave$valid ) assert (is_sound(\dut.core.reads.head$leave$item , 1, 0));
    if (\dut.core.writes.head$leave$valid ) assert (is_sound(\dut.core.writes.head$leave$item , 1, 1));
    if (\dut.core.reads.cut$leave$valid ) assert (is_sound(\dut.core.reads.cut$leave$item , 0, 0));
    if (\dut.core.writes.cut$leave$valid ) assert (is_sound(\dut.core.writes.cut$leave$item , 0, 1));
end
