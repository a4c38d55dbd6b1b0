// Take any range of a buffer. If every segment that moves data lies in it, so does each of its fragments,
// and none is empty or has more words than a slot. The scheduler's proof covers the segmenter.

wire [21:0] low = $anyconst, high = $anyconst;

(* hierconn *) wire \dut.core.segmenter$segment$valid ;
(* hierconn *) wire [152:0] \dut.core.segmenter$segment$item , \dut.core.rest$q ;
(* hierconn *) wire [1:0] \dut.core.state$q ;
wire [152:0] rest = \dut.core.rest$q ;
wire [1:0] state = \dut.core.state$q ;

function is_sound(input [152:0] job);
    is_sound = job[142:140] == `Action_Zero
        || job[63:43] != 0 && job[63:43] <= 8192 && job[83:64] >= low && job[83:64] + job[63:43] <= high;
endfunction

always @* begin
    assume (high <= `BUFFER_BYTES);
    if (\dut.core.segmenter$segment$valid ) assume (is_sound(\dut.core.segmenter$segment$item ));

    if (fragment_valid && fragment_kind != `Kind_Zero) begin
        assert (share_length != 0 && share_first >= low && share_first + share_length <= high);
        assert (share_first % 16 + share_length <= 2048);
    end

    // The induction needs these too.
    assert (state <= `Fragmenting_Offer);
    if (state != `Fragmenting_Idle) assert (is_sound(rest));
    if (state == `Fragmenting_Offer && rest[142:140] != `Action_Zero) assert (share_length <= rest[63:43]);
end
